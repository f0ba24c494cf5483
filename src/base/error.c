#include "base/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static _Thread_local char message[KVI_MESSAGE_BYTES];

__attribute__((format(printf, 2, 0))) static void set_message(const char *cause, const char *format,
                                                              va_list args) {
    char text[KVI_MESSAGE_BYTES]; /* apart from `message`, which an argument may point to */
    int length = vsnprintf(text, sizeof text, format, args);
    if (cause && length >= 0 && (size_t)length < sizeof text)
        (void)snprintf(text + length, sizeof text - (size_t)length, ": %s", cause);
    memcpy(message, text, strlen(text) + 1);
}

void kvi_set_error(const char *format, ...) {
    va_list args;
    va_start(args, format);
    set_message(NULL, format, args);
    va_end(args);
}

void kvi_set_errno(int error, const char *format, ...) {
    char buffer[128];
    va_list args;
    va_start(args, format);
    set_message(strerror_r(error, buffer, sizeof buffer), format, args);
    va_end(args);
}

void kvi_log(const kvt_config *config, kvt_log_level level, const char *format, ...) {
    if (!config->log) return;
    char text[KVI_MESSAGE_BYTES];
    va_list args;
    va_start(args, format);
    (void)vsnprintf(text, sizeof text, format, args);
    va_end(args);
    config->log(config->log_context, level, text);
}

const char *kvt_last_error(void) {
    return message;
}

const char *kvt_version(void) {
    return KVI_VERSION;
}

const char *kvt_status_name(kvt_status status) {
    static const char *const names[] = {
        "ok",        "invalid",   "no memory", "full",    "too large", "stale",  "busy",
        "timed out", "cancelled", "I/O error", "corrupt", "not found", "device", "unsupported"};
    return (size_t)status < sizeof names / sizeof *names ? names[status] : "unknown";
}

const char *kvt_tier_name(kvt_tier tier) {
    static const char *const names[KVT_TIERS] = {"gpu", "host", "ssd", "remote"};
    return (size_t)tier < KVT_TIERS ? names[tier] : "unknown";
}
