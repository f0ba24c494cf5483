/* NVTX ranges, in the domain "kvtier". NVTX is only a header, and calls a profiler if one asked. */
#include "gpu.h"

#if __has_include(<nvtx3/nvToolsExt.h>)
#include <nvtx3/nvToolsExt.h>

static pthread_once_t once = PTHREAD_ONCE_INIT;
static nvtxDomainHandle_t domain;

static void make_domain(void) {
    domain = nvtxDomainCreateA("kvtier");
}

uint64_t kvi_range_start(const char *name, uint64_t amount) {
    if (pthread_once(&once, make_domain) != 0) return 0;
    nvtxEventAttributes_t range = {.version = NVTX_VERSION,
                                   .size = NVTX_EVENT_ATTRIB_STRUCT_SIZE,
                                   .payloadType = NVTX_PAYLOAD_TYPE_UNSIGNED_INT64,
                                   .payload.ullValue = amount,
                                   .messageType = NVTX_MESSAGE_TYPE_ASCII,
                                   .message.ascii = name};
    return nvtxDomainRangeStartEx(domain, &range);
}

void kvi_range_end(uint64_t range) {
    nvtxDomainRangeEnd(domain, range);
}
#else
uint64_t kvi_range_start(const char *name, uint64_t amount) {
    (void)name;
    (void)amount;
    return 0;
}

void kvi_range_end(uint64_t range) {
    (void)range;
}
#endif
