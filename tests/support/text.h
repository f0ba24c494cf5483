#ifndef TEST_SUPPORT_TEXT_H
#define TEST_SUPPORT_TEXT_H

#include <string>

inline bool has(const std::string &text, const std::string &part) {
    return text.find(part) != std::string::npos;
}

#endif
