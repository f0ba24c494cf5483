/* The one error convention: `return kvi_fail(KVT_IO, "what failed: why");`. */
#ifndef KVI_ERROR_H
#define KVI_ERROR_H

#include "kvtier/config.h"

#define KVI_MESSAGE_BYTES 512
#define KVI_PRINTF(at) __attribute__((format(printf, at, (at) + 1)))

/* Sets this thread's message. The arguments may include kvt_last_error(). */
void kvi_set_error(const char *format, ...) KVI_PRINTF(1);

/* The same, followed by ": " and the text of an errno value. */
void kvi_set_errno(int error, const char *format, ...) KVI_PRINTF(2);

/* Macros, so that the compiler and the analyser see which status comes back. */
#define kvi_fail(status, ...) (kvi_set_error(__VA_ARGS__), (status))
#define kvi_fail_errno(status, error, ...) (kvi_set_errno(error, __VA_ARGS__), (status))
#define kvi_no_memory(what) kvi_fail(KVT_NO_MEMORY, "out of memory for %s", what)

#define KVI_TRY(call)                                                                              \
    do {                                                                                           \
        kvt_status tried_ = (call);                                                                \
        if (tried_ != KVT_OK) return tried_;                                                       \
    } while (0)

/* Sends a line to the config's log, if it has one. */
void kvi_log(const kvt_config *config, kvt_log_level level, const char *format, ...) KVI_PRINTF(3);

#endif
