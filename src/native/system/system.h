// Everything that differs by operating system. posix.cc and windows.cc each implement all of it.
#pragma once

#include <cstddef>
#include <string>

namespace trencadis::os {

// Address space that costs no memory until it is used. Null if there is none.
char* ReservePages(size_t bytes);
// Must precede the first use of reserved pages. False if the system cannot promise the memory.
bool CommitPages(char* start, size_t bytes);
void ReleasePages(char* start, size_t bytes);

// On a cache line, and on huge pages if it is large enough for them. Null if there is no memory.
void* AllocateAligned(size_t bytes);
void FreeAligned(void* data);

// Zero if the system does not say.
size_t SecondLevelCacheBytes();
// Asks for AMX's tile registers, on a CPU that has them.
bool RequestTileRegisters();
bool HasArmDotProducts();

// For pauses well under a millisecond too.
void SleepFor(double seconds);
void EndWithParent();

// Makes zeroed memory that lasts while any process holds it, and returns its key: on Windows a number in its name,
// and elsewhere a descriptor, which child processes inherit.
int CreateSharedMemory(size_t bytes);

// A process claims a numbered seat for as long as it lives. The system frees the seat however the process ends.
class SharedMemory {
 public:
  // Throws unless `key` is shared memory of that size.
  SharedMemory(int key, size_t bytes);
  SharedMemory(const SharedMemory&) = delete;
  ~SharedMemory();

  void* Data() const { return data_; }
  bool Claim(size_t seat);
  bool IsClaimedByAnother(size_t seat) const;

 private:
  const int key_;
  [[maybe_unused]] const size_t bytes_;
  void* data_ = nullptr;
};

// Throws if the library cannot be loaded. It stays loaded.
void* OpenLibrary(const std::string& name);
// Null if the library lacks the symbol.
void* FindSymbol(void* library, const char* name);

}  // namespace trencadis::os
