// Include this first in a file of plain loops. At -O2 Clang vectorizes them, and GCC only those of known length.
#pragma once

#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#pragma GCC optimize("vect-cost-model=dynamic")
#endif
