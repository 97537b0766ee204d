// Enough of CUDA to run kernels/scan.cu, unchanged, on the CPU. A block's threads are fibers that take turns
// between barriers. Blocks run one after another, which is sound only because no two of them share data.
#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

struct Index {
    unsigned x;
};
static Index threadIdx, blockIdx;

template <class To, class From>
To same_bits(From from) {
    static_assert(sizeof(To) == sizeof(From));
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}
inline int __float_as_int(float value) { return same_bits<int>(value); }
inline long long __double_as_longlong(double value) { return same_bits<long long>(value); }
inline double __longlong_as_double(long long value) { return same_bits<double>(value); }
// `volatile` keeps the compiler from fusing these, as the device promises.
inline double __dadd_rn(double a, double b) {
    volatile double sum = a + b;
    return sum;
}
inline double __dmul_rn(double a, double b) {
    volatile double product = a * b;
    return product;
}

namespace emulation {

struct Fiber {
    ucontext_t context;
    bool finished;
    char stack[1 << 15];
};
static ucontext_t scheduler;
static std::vector<Fiber> fibers;
static std::function<void()> kernel;

static void run_thread() {
    kernel();
    fibers[threadIdx.x].finished = true;
}

// False if some threads ended while others waited at a barrier. A missing barrier shows as an answer that
// depends on `backwards`.
static bool run_block(unsigned threads, bool backwards) {
    fibers.resize(threads);
    for (Fiber& fiber : fibers) {
        getcontext(&fiber.context);
        fiber.context.uc_stack.ss_sp = fiber.stack;
        fiber.context.uc_stack.ss_size = sizeof fiber.stack;
        fiber.context.uc_link = &scheduler;
        fiber.finished = false;
        makecontext(&fiber.context, run_thread, 0);
    }
    unsigned finished = 0;
    while (!finished) {
        for (unsigned turn = 0; turn < threads; ++turn) {
            threadIdx.x = backwards ? threads - 1 - turn : turn;
            swapcontext(&scheduler, &fibers[threadIdx.x].context);
            finished += fibers[threadIdx.x].finished;
        }
    }
    return finished == threads;
}

template <class... Parameters, size_t... At>
void call(void (*function)(Parameters...), void** arguments, std::index_sequence<At...>) {
    function(*static_cast<Parameters*>(arguments[At])...);
}

template <class... Parameters>
bool launch(void (*function)(Parameters...), unsigned blocks, unsigned threads, bool backwards, void** arguments) {
    kernel = [=] { call(function, arguments, std::index_sequence_for<Parameters...>()); };
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        if (!run_block(threads, backwards)) return false;
    return true;
}

// The type of the numbers in a struct.
template <class T>
struct NumberIn {
    using type = T;
};

// A parameter as "dtype:bytes": NumPy's name for its numbers, and the size of what it points to, or 0.
template <class Parameter>
std::string describe() {
    using Target = std::remove_const_t<std::remove_pointer_t<Parameter>>;
    using Number = std::remove_all_extents_t<typename NumberIn<Target>::type>;
    const char* kind = std::is_floating_point_v<Number> ? "f" : std::is_signed_v<Number> ? "i" : "u";
    const size_t bytes = std::is_pointer_v<Parameter> ? sizeof(Target) : 0;
    return kind + std::to_string(sizeof(Number)) + ":" + std::to_string(bytes) + " ";
}

template <class... Parameters>
const char* signature(void (*)(Parameters...)) {
    static const std::string text = (describe<Parameters>() + ...);
    return text.c_str();
}

}  // namespace emulation

inline void __syncthreads() { swapcontext(&emulation::fibers[threadIdx.x].context, &emulation::scheduler); }

#define NUMBERS_IN(Struct, member)                \
    template <>                                   \
    struct emulation::NumberIn<Struct> {          \
        using type = decltype(Struct::member);    \
    };

#define EXPORT(name)                                                                                  \
    extern "C" const char* signature_of_##name() { return emulation::signature(name); }               \
    extern "C" bool launch_##name(unsigned blocks, unsigned threads, bool backwards, void** values) { \
        return emulation::launch(name, blocks, threads, backwards, values);                           \
    }
