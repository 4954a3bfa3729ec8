// Linux and macOS.
#ifndef _WIN32
#include <dlfcn.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <cstdint>
#include <cstdlib>
#include <new>
#include <stdexcept>
#include <thread>

#ifdef __linux__
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#endif
#ifdef __APPLE__
#include <sys/sysctl.h>
#endif
#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "system/system.h"

namespace trencadis::os {
namespace {

constexpr size_t kCacheLine = 64, kHugePage = size_t{2} << 20;

void PreferHugePages([[maybe_unused]] void* start, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  madvise(start, bytes, MADV_HUGEPAGE);
#endif
}

int OpenNamelessFile() {
#ifdef __linux__
  return memfd_create("trencadis-ranks", MFD_CLOEXEC);
#else
  // Locks do not work on shm_open's objects everywhere, and they do on files.
  char path[] = "/tmp/trencadis-ranks-XXXXXX";
  const int descriptor = mkstemp(path);
  if (descriptor >= 0) unlink(path);
  return descriptor;
#endif
}

// A seat is a lock on one byte.
struct flock LockOf(size_t seat) {
  struct flock lock = {};
  lock.l_type = F_WRLCK;
  lock.l_whence = SEEK_SET;
  lock.l_start = static_cast<off_t>(seat);
  lock.l_len = 1;
  return lock;
}

}  // namespace

char* ReservePages(size_t bytes) {
  void* start = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (start == MAP_FAILED) return nullptr;
  PreferHugePages(start, bytes);
  return static_cast<char*>(start);
}

bool CommitPages(char*, size_t) { return true; }

void ReleasePages(char* start, size_t bytes) { munmap(start, bytes); }

void* AllocateAligned(size_t bytes) {
  void* data = nullptr;
  if (posix_memalign(&data, bytes >= kHugePage ? kHugePage : kCacheLine, bytes) != 0) return nullptr;
  if (bytes >= kHugePage) PreferHugePages(data, bytes / kHugePage * kHugePage);
  return data;
}

void FreeAligned(void* data) { std::free(data); }

size_t SecondLevelCacheBytes() {
#ifdef _SC_LEVEL2_CACHE_SIZE
  if (const long bytes = sysconf(_SC_LEVEL2_CACHE_SIZE); bytes > 0) return static_cast<size_t>(bytes);
#endif
#if defined(__x86_64__)
  // musl and macOS have no such setting.
  unsigned a, b, c, d;
  return __get_cpuid(0x80000006, &a, &b, &c, &d) ? size_t{c >> 16} << 10 : 0;
#elif defined(__APPLE__)
  uint64_t bytes = 0;
  size_t length = sizeof bytes;
  return sysctlbyname("hw.l2cachesize", &bytes, &length, nullptr, 0) == 0 ? bytes : 0;
#else
  return 0;
#endif
}

bool RequestTileRegisters() {
#if defined(__linux__) && defined(__x86_64__)
  constexpr long kRequestPermission = 0x1023, kTileData = 18;
  return syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
#else
  return false;
#endif
}

bool HasArmDotProducts() {
#if defined(__aarch64__) && defined(__linux__)
  constexpr unsigned long kDotProduct = 1ul << 20;
  return (getauxval(AT_HWCAP) & kDotProduct) != 0;
#elif defined(__aarch64__) && defined(__APPLE__)
  return true;
#else
  return false;
#endif
}

void SleepFor(double seconds) { std::this_thread::sleep_for(std::chrono::duration<double>(seconds)); }

// On macOS a rank learns of its launcher's end at its next collective.
void EndWithParent() {
#ifdef __linux__
  prctl(PR_SET_PDEATHSIG, SIGKILL);
#endif
}

int CreateSharedMemory(size_t bytes) {
  const int descriptor = OpenNamelessFile();
  if (descriptor < 0) throw std::runtime_error("shared memory cannot be made");
  if (ftruncate(descriptor, static_cast<off_t>(bytes)) == 0) return descriptor;
  close(descriptor);
  throw std::bad_alloc();
}

SharedMemory::SharedMemory(int key, size_t bytes) : key_(key), bytes_(bytes) {
  struct stat status;
  if (fstat(key, &status) != 0 || static_cast<size_t>(status.st_size) != bytes)
    throw std::runtime_error("the descriptor is not this run's shared memory");
  data_ = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, key, 0);
  if (data_ == MAP_FAILED) throw std::runtime_error("the shared memory cannot be mapped");
}

SharedMemory::~SharedMemory() { munmap(data_, bytes_); }

bool SharedMemory::Claim(size_t seat) {
  struct flock lock = LockOf(seat);
  return fcntl(key_, F_SETLK, &lock) == 0;
}

bool SharedMemory::IsClaimedByAnother(size_t seat) const {
  struct flock lock = LockOf(seat);
  return fcntl(key_, F_GETLK, &lock) != 0 || lock.l_type != F_UNLCK;
}

void* OpenLibrary(const std::string& name) {
  void* library = dlopen(name.c_str(), RTLD_NOW | RTLD_GLOBAL);
  if (!library) throw std::runtime_error(dlerror());
  return library;
}

void* FindSymbol(void* library, const char* name) { return dlsym(library, name); }

}  // namespace trencadis::os
#endif
