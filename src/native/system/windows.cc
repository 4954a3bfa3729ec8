#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <malloc.h>
#include <windows.h>

#include <cstdint>
#include <stdexcept>
#include <vector>

#include "system/system.h"

namespace trencadis::os {
namespace {

constexpr size_t kCacheLine = 64;

std::string MemoryName(int key) { return "Local\\trencadis-ranks-" + std::to_string(key); }

// A seat is a named event, which exists for as long as its owner's handle does.
std::string SeatName(int key, size_t seat) { return MemoryName(key) + "-" + std::to_string(seat); }

// For the result of a Create call, which opens the existing object if the name is taken.
bool KeepIfNew(HANDLE object) {
  if (object && GetLastError() != ERROR_ALREADY_EXISTS) return true;
  if (object) CloseHandle(object);
  return false;
}

// The thread pool outlives a worker thread that loaded the addon, so its code must never be unmapped.
[[maybe_unused]] const bool isPinned = [] {
  HMODULE self;
  return GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_PIN | GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS,
                            reinterpret_cast<LPCWSTR>(&kCacheLine), &self) != 0;
}();

FARPROC FindInHost(const char* name) {
  const FARPROC function = GetProcAddress(GetModuleHandleW(nullptr), name);
  const HMODULE embedded = function ? nullptr : GetModuleHandleW(L"libnode.dll");
  return embedded ? GetProcAddress(embedded, name) : function;
}

}  // namespace

// An import library would tie the addon to a program named node.exe. Calls to an imported function go through a
// pointer named __imp_<function>, so we fill those from the running program. The build lists the functions.
#define IMPORT(name) FARPROC __imp_##name = FindInHost(#name);
extern "C" {
NODE_API_IMPORTS
}

char* ReservePages(size_t bytes) {
  return static_cast<char*>(VirtualAlloc(nullptr, bytes, MEM_RESERVE, PAGE_READWRITE));
}

bool CommitPages(char* start, size_t bytes) { return VirtualAlloc(start, bytes, MEM_COMMIT, PAGE_READWRITE); }

void ReleasePages(char* start, size_t) { VirtualFree(start, 0, MEM_RELEASE); }

void* AllocateAligned(size_t bytes) { return _aligned_malloc(bytes, kCacheLine); }

void FreeAligned(void* data) { _aligned_free(data); }

size_t SecondLevelCacheBytes() {
  DWORD bytes = 0;
  GetLogicalProcessorInformation(nullptr, &bytes);
  std::vector<SYSTEM_LOGICAL_PROCESSOR_INFORMATION> parts(bytes / sizeof(SYSTEM_LOGICAL_PROCESSOR_INFORMATION));
  if (!GetLogicalProcessorInformation(parts.data(), &bytes)) return 0;
  for (const auto& part : parts) {
    if (part.Relationship == RelationCache && part.Cache.Level == 2) return part.Cache.Size;
  }
  return 0;
}

// A Windows that saves the tile registers gives them to any thread that uses them.
bool RequestTileRegisters() { return true; }

bool HasArmDotProducts() {
  constexpr DWORD kDotProduct = 43;
  return IsProcessorFeaturePresent(kDotProduct);
}

// Sleep() rounds up to the system's tick, which is 15.6 ms.
void SleepFor(double seconds) {
  constexpr DWORD kHighResolution = 2;
  const HANDLE timer = CreateWaitableTimerExW(nullptr, nullptr, kHighResolution, TIMER_ALL_ACCESS);
  LARGE_INTEGER due;
  due.QuadPart = -static_cast<LONGLONG>(seconds * 1e7) - 1;
  if (timer && SetWaitableTimer(timer, &due, 0, nullptr, nullptr, FALSE))
    WaitForSingleObject(timer, INFINITE);
  else
    Sleep(1);
  if (timer) CloseHandle(timer);
}

// Node already puts its children in a job that ends with it.
void EndWithParent() {}

int CreateSharedMemory(size_t bytes) {
  constexpr uint32_t kAttempts = 64;
  for (uint32_t attempt = 0; attempt < kAttempts; attempt++) {
    const auto key = static_cast<int>((GetCurrentProcessId() * kAttempts + attempt) & INT32_MAX);
    const std::string name = MemoryName(key);
    const auto high = static_cast<DWORD>(bytes >> 32), low = static_cast<DWORD>(bytes);
    if (KeepIfNew(CreateFileMappingA(INVALID_HANDLE_VALUE, nullptr, PAGE_READWRITE, high, low, name.c_str())))
      return key;
  }
  throw std::runtime_error("shared memory cannot be made");
}

SharedMemory::SharedMemory(int key, size_t bytes) : key_(key), bytes_(bytes) {
  const HANDLE mapping = OpenFileMappingA(FILE_MAP_WRITE, FALSE, MemoryName(key).c_str());
  if (!mapping) throw std::runtime_error("the key is not that of this run's shared memory");
  // This fails if the memory is shorter.
  data_ = MapViewOfFile(mapping, FILE_MAP_WRITE, 0, 0, bytes);
  CloseHandle(mapping);
  if (!data_) throw std::runtime_error("the shared memory cannot be mapped");
}

SharedMemory::~SharedMemory() { UnmapViewOfFile(data_); }

bool SharedMemory::Claim(size_t seat) {
  const std::string name = SeatName(key_, seat);
  return KeepIfNew(CreateEventA(nullptr, TRUE, FALSE, name.c_str()));
}

bool SharedMemory::IsClaimedByAnother(size_t seat) const {
  const std::string name = SeatName(key_, seat);
  const HANDLE event = OpenEventA(SYNCHRONIZE, FALSE, name.c_str());
  if (!event) return GetLastError() != ERROR_FILE_NOT_FOUND;
  CloseHandle(event);
  return true;
}

void* OpenLibrary(const std::string& name) {
  std::wstring wide(name.size() + 1, L'\0');
  MultiByteToWideChar(CP_UTF8, 0, name.c_str(), -1, wide.data(), static_cast<int>(wide.size()));
  if (const HMODULE library = LoadLibraryW(wide.c_str())) return library;
  const DWORD code = GetLastError();
  throw std::runtime_error(name + " cannot be loaded (Windows error " + std::to_string(code) + ")");
}

void* FindSymbol(void* library, const char* name) {
  return reinterpret_cast<void*>(GetProcAddress(static_cast<HMODULE>(library), name));
}

}  // namespace trencadis::os
#endif
