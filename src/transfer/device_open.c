#include "transfer/device_open.h"

#include <dlfcn.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/util.h"

/* Whether the module lies in the same directory as `file`; `path` then names it. */
static bool module_beside(const char *file, char path[PATH_MAX]) {
    if (!file || !strchr(file, '/') || !realpath(file, path)) return false;
    char *name = strrchr(path, '/') + 1;
    if ((size_t)(name - path) + sizeof KVI_CUDA_MODULE > PATH_MAX) return false;
    memcpy(name, KVI_CUDA_MODULE, sizeof KVI_CUDA_MODULE);
    return access(path, F_OK) == 0;
}

static const char *find_module(char path[PATH_MAX]) {
    static const char in_this_library = 0;
    const char *named = secure_getenv("KVTIER_CUDA_MODULE");
    if (named && *named) return named;
    Dl_info library;
    if (dladdr(&in_this_library, &library) && module_beside(library.dli_fname, path)) return path;
    return module_beside("/proc/self/exe", path) ? path : NULL;
}

kvt_status kvi_cuda_load(const kvi_device_params *params, kvi_device **device, kvi_why *why) {
    char buffer[PATH_MAX];
    const char *path = find_module(buffer);
    /* Never closed: the CUDA runtime leaves handlers behind that run at exit. */
    void *module = path ? dlopen(path, RTLD_NOW | RTLD_LOCAL) : NULL;
    void *symbol = module ? dlsym(module, KVI_CUDA_OPEN) : NULL;
    if (!symbol) {
        (void)snprintf(why->text, sizeof why->text, "cannot load " KVI_CUDA_MODULE ": %s",
                       path ? dlerror()
                            : "it is not beside libkvtier, as in a build without the CUDA toolkit");
        return KVT_DEVICE;
    }
    kvi_device_open_fn open_device;
    memcpy(&open_device, &symbol, sizeof symbol); /* ISO C has no such cast */
    return open_device(params, device, why);
}

/* The first region that begins or ends outside the device's memory, or n_regions. */
static uint32_t first_foreign(kvi_device *device, const kvi_layout *layout) {
    uint32_t i = 0;
    for (; i < layout->n_regions; i++) {
        const kvt_region *region = &layout->regions[i];
        const char *base = region->base;
        uint64_t last = (layout->blocks - 1) * region->stride_bytes + region->bytes - 1;
        if (!device->ops->owns(device, base) || !device->ops->owns(device, base + last)) break;
    }
    return i;
}

static kvt_status try_device(kvi_device_open_fn open_device, const kvi_device_params *params,
                             const kvi_layout *layout, kvi_device **out, kvi_why *why) {
    kvi_device *device;
    KVI_TRY(open_device(params, &device, why));
    uint32_t foreign = first_foreign(device, layout);
    if (foreign == layout->n_regions) {
        *out = device;
        return KVT_OK;
    }
    if (device->kind == KVT_DEVICE_CUDA)
        (void)snprintf(why->text, sizeof why->text, "region %u is not in the memory of GPU %d",
                       foreign, params->index);
    else
        (void)snprintf(why->text, sizeof why->text, "region %u is not in host memory", foreign);
    device->ops->close(device);
    return KVT_INVALID;
}

static void give_reason(const kvi_device *device, const char *cause, kvi_why *reason) {
    (void)snprintf(reason->text, sizeof reason->text, "%s: %.380s", device->name, cause);
}

kvt_status kvi_device_choose(const kvi_device_params *params, const kvi_layout *layout,
                             kvi_device_open_fn forced, kvi_device **device, kvi_why *reason) {
    kvt_device wanted = params->config->device;
    kvi_device_open_fn first = wanted == KVT_DEVICE_CPU ? kvi_cpu_open : kvi_cuda_load;
    kvi_why why, cpu_why;
    kvt_status status = try_device(forced ? forced : first, params, layout, device, &why);
    if (status == KVT_OK) {
        give_reason(*device, wanted == KVT_DEVICE_AUTO ? "a GPU answers" : "as configured", reason);
        return KVT_OK;
    }
    if (forced || wanted != KVT_DEVICE_AUTO || status == KVT_NO_MEMORY)
        return kvi_fail(status, "cannot use the %s device: %s",
                        wanted == KVT_DEVICE_CPU ? "CPU" : "CUDA", why.text);
    status = try_device(kvi_cpu_open, params, layout, device, &cpu_why);
    if (status != KVT_OK)
        return kvi_fail(status, "cannot use the CPU device (%s) or the CUDA device (%s)",
                        cpu_why.text, why.text);
    give_reason(*device, why.text, reason);
    return KVT_OK;
}
