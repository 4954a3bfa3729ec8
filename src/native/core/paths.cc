#include "core/paths.h"

#if defined(__x86_64__)
#include <cpuid.h>
#include <sys/syscall.h>
#include <unistd.h>
#endif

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
extern const Multiplier kPortableFloat32, kAvx2Float32, kAvx512Float32, kAvx512Bfloat16, kAmxBfloat16;
extern const Multiplier kAvx2Float32Model, kAvx512Float32Model, kAvx512Bfloat16Model, kAmxBfloat16Model;
extern const PairDots kAvx512PairDots, kAvx512PairDotsModel;

__thread const Path* activePath = nullptr;

namespace {

struct Features {
  bool avx2 = false, avx512 = false, bfloat16 = false, vbmi = false, amx = false, amxPermitted = false;
};

Features Detect() {
  Features has;
#if defined(__x86_64__)
  const auto all = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  constexpr unsigned kFma = 1u << 12, kOsSavesState = 1u << 27, kF16c = 1u << 29, kAvx2 = 1u << 5;
  constexpr unsigned kAvx512FDqBwVl = 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31, kAmxBf16Tile = 1u << 22 | 1u << 24;
  constexpr unsigned kYmmState = 0x6, kZmmState = 0xe6, kTileState = 0x60000, kAvx512Bf16 = 1u << 5, kVbmi = 1u << 1;
  unsigned a, b, c, d, state;
  if (!__get_cpuid(1, &a, &b, &c, &d) || !all(c, kFma | kOsSavesState | kF16c)) return has;
  __asm__("xgetbv" : "=a"(state), "=d"(d) : "c"(0));
  if (!__get_cpuid_count(7, 0, &a, &b, &c, &d)) return has;
  has.avx2 = all(b, kAvx2) && all(state, kYmmState);
  has.avx512 = has.avx2 && all(b, kAvx512FDqBwVl) && all(state, kZmmState);
  has.vbmi = has.avx512 && all(c, kVbmi);
  has.amx = has.avx512 && all(d, kAmxBf16Tile) && all(state, kTileState);
  has.bfloat16 = has.avx512 && __get_cpuid_count(7, 1, &a, &b, &c, &d) && all(a, kAvx512Bf16);
#if defined(__linux__)
  constexpr long kRequestPermission = 0x1023, kTileData = 18;
  has.amxPermitted = has.amx && syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
#endif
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
  const PairDots* dots = nullptr;
#ifdef HAS_kAvx512PairDots
  if (has.bfloat16 && has.vbmi) dots = &kAvx512PairDots;
#endif
  const VectorOps *wide = AVX512(kAvx512Ops), *narrow = AVX2(kAvx2Ops);
  const auto obstacle = [](bool inCpu, bool isBuilt) {
    if (!inCpu) return "this CPU lacks the instructions";
    return isBuilt ? "" : "the C++ compiler is too old for the instructions; use GCC 11 or Clang 12 or later";
  };
  const char* amxObstacle = obstacle(has.amx, wide && amx);
  if (has.amx && !has.amxPermitted)
    amxObstacle = "the operating system refuses the tile registers; use Linux 5.16 or later";
  std::vector<Path> paths = {
      {"amx", amxObstacle, wide, AVX512(kAvx512Float32), amx, dots},
      {"avx512-bf16", obstacle(has.bfloat16, wide && bfloat16), wide, AVX512(kAvx512Float32), bfloat16, dots},
      {"avx512", obstacle(has.avx512, wide), wide, AVX512(kAvx512Float32), nullptr},
      {"avx2", obstacle(has.avx2, narrow), narrow, AVX2(kAvx2Float32), nullptr},
      {"portable", "", &kPortableOps, &kPortableFloat32, nullptr},
  };
#ifdef HAS_kAvx512OpsModel
  paths.push_back({"amx-model", "", &kAvx512OpsModel, &kAvx512Float32Model, &kAmxBfloat16Model, &kAvx512PairDotsModel});
  paths.push_back(
      {"avx512-bf16-model", "", &kAvx512OpsModel, &kAvx512Float32Model, &kAvx512Bfloat16Model, &kAvx512PairDotsModel});
  paths.push_back({"avx512-model", "", &kAvx512OpsModel, &kAvx512Float32Model, nullptr});
  paths.push_back({"avx2-model", "", &kPortableOps, &kAvx2Float32Model, nullptr});
#endif
  return paths;
}

}  // namespace

const std::vector<Path>& Paths() {
  static const std::vector<Path>* paths = new std::vector<Path>(ListPaths());
  return *paths;
}

}  // namespace trencadis
