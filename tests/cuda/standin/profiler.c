/* A stand-in profiler, for NVTX_INJECTION64_PATH. It prints each range as it starts and ends. */
#define NVTX_NO_IMPL
#include <nvtx3/nvToolsExt.h>

#include <stdio.h>

static nvtxRangeId_t start_range(nvtxDomainHandle_t domain, const nvtxEventAttributes_t *range) {
    (void)domain;
    fprintf(stderr, "range starts: %s\n", range->message.ascii);
    return (uintptr_t)range->message.ascii;
}

static void end_range(nvtxDomainHandle_t domain, nvtxRangeId_t range) {
    (void)domain;
    fprintf(stderr, "range ends: %s\n", (const char *)(uintptr_t)range);
}

int InitializeInjectionNvtx2(NvtxGetExportTableFunc_t find_table) {
    const NvtxExportTableCallbacks *callbacks = find_table(NVTX_ETID_CALLBACKS);
    NvtxFunctionTable table;
    unsigned entries;
    if (!callbacks->GetModuleFunctionTable(NVTX_CB_MODULE_CORE2, &table, &entries)) return 0;
    *table[NVTX_CBID_CORE2_DomainRangeStartEx] = (NvtxFunctionPointer)start_range;
    *table[NVTX_CBID_CORE2_DomainRangeEnd] = (NvtxFunctionPointer)end_range;
    return 1;
}
