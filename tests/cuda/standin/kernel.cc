// The shipped kernel's body, run on the CPU for each thread of the grid, last first.
#include "kernel_body.h"

void standin_run_grid(const kvi_copy_list &list, unsigned blocks, unsigned threads) {
    for (unsigned block = blocks; block-- > 0;) {
        for (unsigned thread = threads; thread-- > 0;) {
            kvi_kernel_body(list, block, blocks, thread, threads);
        }
    }
}
