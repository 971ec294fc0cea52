"""Has a long-lived process give large arrays back to the system as soon as it frees them."""

import ctypes
import platform

# The parameters of mallopt(3). Left alone, glibc learns to keep blocks of up to 32 MiB for each
# thread, which at 100,000 cells adds up to 0.6 GiB.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_LARGE_BYTES = 4 * 2**20  # from which numpy asks for huge pages, so that mapping anew costs little


def return_large_blocks() -> None:
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, 4 * _LARGE_BYTES)
