#include "core/paths.h"

#include "isa/layer_table.h"

#if defined(__x86_64__)
#include <cpuid.h>
#endif

#include "system/system.h"

// The build defines HAS_<table> for each table that the compiler could make.
#ifdef HAS_kAvx2Ops
#define AVX2(table) &table
#else
#define AVX2(table) nullptr
#endif
#ifdef HAS_kAvx512Ops
#define AVX512(table) &table
#else
#define AVX512(table) nullptr
#endif

namespace trencadis {

extern const VectorOps kPortableOps, kAvx2Ops, kAvx512Ops, kAvx512OpsModel;
extern const LayerOps kPortableLayers, kAvx2Layers, kAvx512Layers, kAvx512LayersModel;
extern const Multiplier kPortableFloat32, kAvx2Float32, kAvx512Float32, kAvx512Bfloat16, kAmxBfloat16;
extern const Multiplier kAvx2Float32Model, kAvx512Float32Model, kAvx512Bfloat16Model, kAmxBfloat16Model;
extern const Multiplier kPortableInt8, kAvx2Int8, kAvxVnniInt8, kAvx512Int8, kAvx512VnniInt8, kAmxInt8, kNeonDotInt8;
extern const Multiplier kAvx2Int8Model, kAvxVnniInt8Model, kAvx512Int8Model, kAvx512VnniInt8Model;
extern const Multiplier kAmxInt8Model, kNeonDotInt8Model;
extern const PairDots kAvx512PairDots, kAvx512PairDotsModel;

__thread const Path* activePath = nullptr;

namespace {

struct Features {
  bool avx2 = false, avx512 = false, bfloat16 = false, vbmi = false, amx = false, amxPermitted = false;
  bool avxVnni = false, avx512Vnni = false, neonDot = false;
};

Features Detect() {
  Features has;
#if defined(__x86_64__)
  const auto all = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  constexpr unsigned kFma = 1u << 12, kOsSavesState = 1u << 27, kF16c = 1u << 29, kAvx2 = 1u << 5;
  constexpr unsigned kAvx512FDqBwVl = 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31;
  constexpr unsigned kAmxBf16TileInt8 = 1u << 22 | 1u << 24 | 1u << 25, kAvx512Vnni = 1u << 11, kAvxVnni = 1u << 4;
  constexpr unsigned kYmmState = 0x6, kZmmState = 0xe6, kTileState = 0x60000, kAvx512Bf16 = 1u << 5, kVbmi = 1u << 1;
  unsigned a, b, c, d, state;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !all(c, kFma | kOsSavesState | kF16c)) return has;
  __asm__("xgetbv" : "=a"(state), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return has;
  has.avx2 = all(b, kAvx2) && all(state, kYmmState);
  has.avx512 = has.avx2 && all(b, kAvx512FDqBwVl) && all(state, kZmmState);
  has.vbmi = has.avx512 && all(c, kVbmi);
  has.avx512Vnni = has.avx512 && all(c, kAvx512Vnni);
  has.amx = has.avx512 && all(d, kAmxBf16TileInt8) && all(state, kTileState);
  if (!__get_cpuid_count(7, 1, &a, &b, &c, &d)) a = 0;
  has.bfloat16 = has.avx512 && all(a, kAvx512Bf16);
  has.avxVnni = has.avx2 && all(a, kAvxVnni);
  has.amxPermitted = has.amx && os::RequestTileRegisters();
#elif defined(__aarch64__)
  has.neonDot = os::HasArmDotProducts();
#endif
  return has;
}

std::vector<Path> ListPaths() {
  const Features has = Detect();
  const Multiplier *amx = nullptr, *bfloat16 = nullptr;
#ifdef HAS_kAmxBfloat16
  amx = &kAmxBfloat16;
#endif
#ifdef HAS_kAvx512Bfloat16
  bfloat16 = &kAvx512Bfloat16;
#endif
  const Multiplier *amxInt8 = nullptr, *wideVnni = nullptr, *narrowVnni = nullptr, *neonDot = nullptr;
#ifdef HAS_kAmxInt8
  amxInt8 = &kAmxInt8;
#endif
#ifdef HAS_kAvx512VnniInt8
  if (has.avx512Vnni) wideVnni = &kAvx512VnniInt8;
#endif
#ifdef HAS_kAvxVnniInt8
  narrowVnni = &kAvxVnniInt8;
#endif
#ifdef HAS_kNeonDotInt8
  neonDot = &kNeonDotInt8;
#endif
  const PairDots* dots = nullptr;
#ifdef HAS_kAvx512PairDots
  if (has.bfloat16 && has.vbmi) dots = &kAvx512PairDots;
#endif
  const VectorOps *wide = AVX512(kAvx512Ops), *narrow = AVX2(kAvx2Ops);
  const auto obstacle = [](bool inCpu, bool isBuilt) {
    if (!inCpu) return "this CPU lacks the instructions";
    return isBuilt ? "" : "the C++ compiler is too old for the instructions; use GCC 11 or Clang 12 or later";
  };
  const char* amxObstacle = obstacle(has.amx, wide && amx && amxInt8);
  if (has.amx && !has.amxPermitted)
    amxObstacle = "the operating system refuses the tile registers; use Linux 5.16 or later";
  const Multiplier *wideFloats = AVX512(kAvx512Float32), *narrowFloats = AVX2(kAvx2Float32);
  std::vector<Path> paths = {
      {"amx", amxObstacle, wide, wideFloats, amx, amxInt8, dots},
      {"avx512-bf16", obstacle(has.bfloat16, wide && bfloat16), wide, wideFloats, bfloat16,
       wideVnni ? wideVnni : AVX512(kAvx512Int8), dots},
      {"avx512-vnni", obstacle(has.avx512Vnni, wide && wideVnni), wide, wideFloats, nullptr, wideVnni},
      {"avx512", obstacle(has.avx512, wide), wide, wideFloats, nullptr, AVX512(kAvx512Int8)},
      {"avx-vnni", obstacle(has.avxVnni, narrow && narrowVnni), narrow, narrowFloats, nullptr, narrowVnni},
      {"avx2", obstacle(has.avx2, narrow), narrow, narrowFloats, nullptr, AVX2(kAvx2Int8)},
      {"neon-dot", obstacle(has.neonDot, neonDot), &kPortableOps, &kPortableFloat32, nullptr, neonDot},
      {"portable", "", &kPortableOps, &kPortableFloat32, nullptr, &kPortableInt8},
  };
#ifdef HAS_kAvx512OpsModel
  const VectorOps* wideModel = &kAvx512OpsModel;
  const Path models[] = {
      {"amx-model", "", wideModel, &kAvx512Float32Model, &kAmxBfloat16Model, &kAmxInt8Model, &kAvx512PairDotsModel},
      {"avx512-bf16-model", "", wideModel, &kAvx512Float32Model, &kAvx512Bfloat16Model, &kAvx512VnniInt8Model,
       &kAvx512PairDotsModel},
      {"avx512-vnni-model", "", wideModel, &kAvx512Float32Model, nullptr, &kAvx512VnniInt8Model},
      {"avx512-model", "", wideModel, &kAvx512Float32Model, nullptr, &kAvx512Int8Model},
      {"avx-vnni-model", "", &kPortableOps, &kAvx2Float32Model, nullptr, &kAvxVnniInt8Model},
      {"avx2-model", "", &kPortableOps, &kAvx2Float32Model, nullptr, &kAvx2Int8Model},
      {"neon-dot-model", "", &kPortableOps, &kPortableFloat32, nullptr, &kNeonDotInt8Model},
  };
  paths.insert(paths.end(), std::begin(models), std::end(models));
#endif
  return paths;
}

}  // namespace

const LayerOps& Layers() {
#ifdef HAS_kAvx512Ops
  if (activePath->ops == &kAvx512Ops) return kAvx512Layers;
#endif
#ifdef HAS_kAvx2Ops
  if (activePath->ops == &kAvx2Ops) return kAvx2Layers;
#endif
#ifdef HAS_kAvx512OpsModel
  if (activePath->ops == &kAvx512OpsModel) return kAvx512LayersModel;
#endif
  return kPortableLayers;
}

const std::vector<Path>& Paths() {
  static const std::vector<Path>* paths = new std::vector<Path>(ListPaths());
  return *paths;
}

}  // namespace trencadis
