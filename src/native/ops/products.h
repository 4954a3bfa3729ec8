// The arguments that every kernel built on the GEMM shares.
#pragma once

#include "core/call.h"
#include "gemm/gemm.h"

namespace trencadis {

inline Type ReadPrecision(Call& call) { return static_cast<Type>(call.Code(static_cast<size_t>(Type::kFloat16) + 1)); }

inline Unary ReadActivation(Call& call) { return static_cast<Unary>(call.Code(static_cast<size_t>(Unary::kCount))); }

// An optional buffer of exactly `count` values.
inline View ReadVector(Call& call, size_t count) {
  const View view = call.OptionalBuffer();
  return view ? view.Sized({count}) : view;
}

}  // namespace trencadis
