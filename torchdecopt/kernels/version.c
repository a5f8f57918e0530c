/* setup.py defines the checksum, and library.py compares it with that of the sources beside it. */

#include <stdint.h>

const uint32_t source_checksum = SOURCE_CHECKSUM;
