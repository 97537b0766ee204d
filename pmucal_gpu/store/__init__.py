"""Results to HDF5 and JSON, and back."""

from pmucal_gpu.store.document import result_to_dict
from pmucal_gpu.store.files import check_result_suffix, load_result, save_result

__all__ = ["check_result_suffix", "load_result", "result_to_dict", "save_result"]
