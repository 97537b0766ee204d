// The paper's scan: each thread makes the biases of a row of nodes from their indices, and keeps the best.
//
// A node passes three gates: a float32 count of outliers, a float32 eps, and the float64 rule. The first two
// may pass a node that loses but never drop one that wins (see Sieve in kernel.py), and nearly all stop at the first.
// No block reads what another writes. The file includes nothing, since NVRTC has no standard headers.

constexpr int BIASES = 7;
constexpr int BLOCK_THREADS = 128;
// Nodes that go through the first gate in one turn of its loop.
constexpr int STRIP = 32;
// Set in a float32 whose size is 2 or more, which is how the sieve marks an outlier.
constexpr int OUTLIER_BIT = 1 << 30;

// Lesser is better, field by field. eps is kept as its bits, which sort as its values do.
struct Score {
    long long outliers, eps, node;
};

// Rows 0 to 2 are each bias's change for a step in R, X and B; row 3 is its value at the cube's centre.
struct Rule {
    double terms[4][BIASES];
    double tolerance, per_unit, margin;
};

struct Sieve {
    float terms[4][BIASES];
    float weight[BIASES];
};

// Every box is `starts` rows of `length` nodes along `axis`.
struct Layout {
    int cube[3], starts[3], axis, length;
};

__device__ __forceinline__ bool better(const Score& a, const Score& b) {
    if (a.outliers != b.outliers) return a.outliers < b.outliers;
    return a.eps != b.eps ? a.eps < b.eps : a.node < b.node;
}

__device__ __forceinline__ void order(float& a, float& b) {
    const float low = fminf(a, b);
    b = fmaxf(a, b);
    a = low;
}

// eps, given the biases with outliers set to 0, and the point 0.
__device__ __forceinline__ float largest_gap(float (&v)[BIASES + 1]) {
    order(v[0], v[2]), order(v[1], v[3]), order(v[4], v[6]), order(v[5], v[7]);
    order(v[0], v[4]), order(v[1], v[5]), order(v[2], v[6]), order(v[3], v[7]);
    order(v[0], v[1]), order(v[2], v[3]), order(v[4], v[5]), order(v[6], v[7]);
    order(v[2], v[4]), order(v[3], v[5]), order(v[1], v[4]), order(v[3], v[6]);
    order(v[1], v[2]), order(v[3], v[4]), order(v[5], v[6]);
    float gap = 0;
#pragma unroll
    for (int i = 0; i < BIASES; ++i) gap = fmaxf(gap, v[i + 1] - v[i]);
    return gap;
}

// The rule itself, with the operations of Cube.biases in their order. These intrinsics are never fused.
__device__ __forceinline__ Score confirm(const Rule& rule, const Layout& layout, int r, int x, int b) {
    const double dr = 0.5 * (2 * r + 1 - layout.cube[0]);
    const double dx = 0.5 * (2 * x + 1 - layout.cube[1]);
    const double db = 0.5 * (2 * b + 1 - layout.cube[2]);
    // Few nodes come this far, so the loops stay rolled and the points stay out of the registers.
    double points[BIASES + 1];
    points[0] = 0;
    int count = 1;
#pragma unroll 1
    for (int c = 0; c < BIASES; ++c) {
        double bias = __dadd_rn(__dmul_rn(rule.terms[0][c], dr), rule.terms[3][c]);
        bias = __dadd_rn(bias, __dmul_rn(rule.terms[1][c], dx));
        bias = __dadd_rn(bias, __dmul_rn(rule.terms[2][c], db));
        if (fabs(bias) > rule.tolerance) continue;
        int slot = count++;
#pragma unroll 1
        for (; slot > 0 && points[slot - 1] > bias; --slot) points[slot] = points[slot - 1];
        points[slot] = bias;
    }
    double eps = 0;
#pragma unroll 1
    for (int i = 1; i < count; ++i) eps = points[i] - points[i - 1] > eps ? points[i] - points[i - 1] : eps;
    const long long node = (static_cast<long long>(r) * layout.cube[1] + x) * layout.cube[2] + b;
    return {BIASES + 1 - count, __double_as_longlong(eps), node};
}

// One LOP3 instruction. Written with & and |, it becomes two.
__device__ __forceinline__ int majority(int a, int b, int c) {
#ifdef __CUDA_ARCH__
    int result;
    asm("lop3.b32 %0, %1, %2, %3, 0xE8;" : "=r"(result) : "r"(a), "r"(b), "r"(c));
    return result;
#else
    return (a & b) | (c & (a | b));
#endif
}

// For every bit, whether more than LIMIT of the seven words have it set.
template <int LIMIT>
__device__ __forceinline__ int more_set_than(const int (&w)[BIASES]) {
    if (LIMIT == 0) return w[0] | w[1] | w[2] | w[3] | w[4] | w[5] | w[6];
    const int low = w[0] ^ w[1] ^ w[2], high = w[3] ^ w[4] ^ w[5];
    const int p = majority(w[0], w[1], w[2]), q = majority(w[3], w[4], w[5]), r = majority(low, high, w[6]);
    if (LIMIT == 1) return p | q | r;
    const int ones = low ^ high ^ w[6], twos = p ^ q ^ r, fours = majority(p, q, r);
    int more = LIMIT & 1 ? 0 : ones;
    more = LIMIT & 2 ? twos & more : twos | more;
    return LIMIT & 4 ? fours & more : fours | more;
}

struct Span {
    int begin, end;
};

// The inner loop: the whole strips of a row that hold all its nodes with at most LIMIT outliers.
template <int LIMIT>
__device__ __forceinline__ Span few_outliers(
    const float (&first)[BIASES], const float (&change)[BIASES], int length) {
    Span span = {0, 0};
#pragma unroll 1
    for (int step = 0; step < length; step += STRIP) {
        float start[BIASES];
#pragma unroll
        for (int c = 0; c < BIASES; ++c) start[c] = fmaf(change[c], static_cast<float>(step), first[c]);
        int all_out = OUTLIER_BIT;
#pragma unroll
        for (int k = 0; k < STRIP; ++k) {
            int words[BIASES];
#pragma unroll
            for (int c = 0; c < BIASES; ++c)
                words[c] = __float_as_int(k ? fmaf(change[c], static_cast<float>(k), start[c]) : start[c]);
            all_out &= more_set_than<LIMIT>(words);
        }
        if (!all_out) span = {span.end ? span.begin : step, step + STRIP};
    }
    return span;
}

// The second gate: whether a node may have fewer outliers, or as many and a gap no wider.
__device__ __forceinline__ bool hopeful(
    const Sieve& sieve, const float (&first)[BIASES], const float (&change)[BIASES], int step,
    int fewest, float widest_gap) {
    float points[BIASES + 1] = {};
    int outliers = 0;
#pragma unroll
    for (int c = 0; c < BIASES; ++c) {
        const float scaled = fmaf(change[c], static_cast<float>(step), first[c]);
        const bool outside = fabsf(scaled) >= 2.0f;
        points[c] = outside ? 0.0f : scaled * sieve.weight[c];
        outliers += outside;
    }
    if (outliers != fewest || outliers == BIASES) return outliers < fewest;
    return largest_gap(points) <= widest_gap;
}

__device__ __forceinline__ float widest_gap(const Rule& rule, const Score& best) {
    return static_cast<float>(__longlong_as_double(best.eps) * rule.per_unit + rule.margin);
}

// `best` is in shared memory, which keeps it out of the inner loop's registers.
__device__ __forceinline__ void scan_row(
    const Rule& rule, const Sieve& sieve, const Layout& layout, int r, int x, int b, Score& best) {
    const int axis = layout.axis, length = layout.length;
    const float dr = 0.5f * (2 * r + 1 - layout.cube[0]);
    const float dx = 0.5f * (2 * x + 1 - layout.cube[1]);
    const float db = 0.5f * (2 * b + 1 - layout.cube[2]);
    float first[BIASES], change[BIASES];
#pragma unroll
    for (int c = 0; c < BIASES; ++c) {
        first[c] = sieve.terms[3][c] + sieve.terms[0][c] * dr + sieve.terms[1][c] * dx + sieve.terms[2][c] * db;
        change[c] = sieve.terms[axis][c];
    }
    int fewest = static_cast<int>(best.outliers);
    Span span;
    switch (fewest) {
        case 0: span = few_outliers<0>(first, change, length); break;
        case 1: span = few_outliers<1>(first, change, length); break;
        case 2: span = few_outliers<2>(first, change, length); break;
        case 3: span = few_outliers<3>(first, change, length); break;
        case 4: span = few_outliers<4>(first, change, length); break;
        case 5: span = few_outliers<5>(first, change, length); break;
        default: span = few_outliers<6>(first, change, length);
    }
    if (!span.end) return;
    float gap = widest_gap(rule, best);
#pragma unroll 1
    for (int step = span.begin; step < span.end && step < length; ++step) {
        if (!hopeful(sieve, first, change, step, fewest, gap)) continue;
        const Score score =
            confirm(rule, layout, r + step * (axis == 0), x + step * (axis == 1), b + step * (axis == 2));
        if (!better(score, best)) continue;
        best = score;
        fewest = static_cast<int>(score.outliers);
        gap = widest_gap(rule, score);
    }
}

// Leaves the best of a block's scores in the first.
__device__ __forceinline__ void reduce_block(Score* scores) {
    for (unsigned half = BLOCK_THREADS / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half && better(scores[threadIdx.x + half], scores[threadIdx.x]))
            scores[threadIdx.x] = scores[threadIdx.x + half];
    }
}

// Writes to each block's slot the best of `bar` and the block's rows. `corners` has three numbers a box.
// Eight blocks on a multiprocessor allow 64 registers a thread, the fewest that need no spill.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, 8) scan_rows(
    const Rule* rule, const Sieve* sieve, const Layout* layout, const int* corners, const Score* bar,
    unsigned rows, Score* slots) {
    __shared__ Score scores[BLOCK_THREADS];
    scores[threadIdx.x] = *bar;
    unsigned row = blockIdx.x * BLOCK_THREADS + threadIdx.x;
    if (row < rows) {
        const int b = row % layout->starts[2];
        row /= layout->starts[2];
        const int x = row % layout->starts[1];
        row /= layout->starts[1];
        const int r = row % layout->starts[0];
        const int* corner = corners + 3 * (row / layout->starts[0]);
        scan_row(*rule, *sieve, *layout, corner[0] + r, corner[1] + x, corner[2] + b, scores[threadIdx.x]);
    }
    reduce_block(scores);
    if (threadIdx.x == 0) slots[blockIdx.x] = scores[0];
}

// The second step, in one block.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS) best_of_slots(
    const Score* slots, unsigned count, Score* best) {
    __shared__ Score scores[BLOCK_THREADS];
    Score own = slots[0];
    for (unsigned slot = threadIdx.x; slot < count; slot += BLOCK_THREADS)
        if (better(slots[slot], own)) own = slots[slot];
    scores[threadIdx.x] = own;
    reduce_block(scores);
    if (threadIdx.x == 0) *best = scores[0];
}
