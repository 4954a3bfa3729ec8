#pragma once

#include <node_api.h>

#include <string>
#include <vector>

#include "core/pool.h"
#include "core/view.h"

namespace trencadis {

// What the addon keeps for one JavaScript thread.
struct Instance {
  Pool pool;
  const Path* path = nullptr;
  // Reading an array can run a getter, which must not free a buffer that the call already holds.
  bool isInCall = false;
};

// One call from JavaScript. Each reader takes the next argument and throws if it is not of its kind.
class Call {
 public:
  static constexpr size_t kMaxArguments = 20;

  Call(napi_env env, Instance& instance, const napi_value* arguments)
      : env(env), instance(instance), next_(arguments) {}

  // A call within `outer` whose arguments are these numbers. An array is its length and then its items, and a buffer is
  // its place in `handles`.
  Call(const Call& outer, const double* numbers, const double* end, const std::vector<uint32_t>& handles)
      : env(outer.env), instance(outer.instance), number_(numbers), end_(end), handles_(&handles) {}

  bool HasNumbers() const { return number_ != end_; }

  double Number();
  float Float() { return static_cast<float>(Number()); }
  size_t Size();
  size_t Code(size_t limit);
  Type TypeCode() { return static_cast<Type>(Code(kTypeCount)); }
  bool Flag();
  std::string Text();
  View Buffer() { return BufferAt(Size()); }
  View OptionalBuffer();
  // The bytes of a typed array.
  View Bytes();
  std::vector<ptrdiff_t> Integers();
  std::vector<size_t> Sizes();
  std::vector<size_t> Sizes(size_t count);

  napi_value Value(double number) const;
  napi_value Value(const char* text) const;
  napi_value Value(const std::vector<napi_value>& items) const;
  void Return(double number) { result = Value(number); }

  const napi_env env;
  Instance& instance;
  napi_value result = nullptr;

 private:
  napi_value Next();
  View BufferAt(size_t handle) const;

  const napi_value* next_ = nullptr;
  const double *number_ = nullptr, *end_ = nullptr;
  const std::vector<uint32_t>* handles_ = nullptr;
};

// A file of ops names its functions by defining one of these at namespace scope.
struct Exports {
  struct Function {
    const char* name;
    void (*run)(Call&);
  };
  Exports(std::initializer_list<Function> functions);
  static std::vector<Function>& All();
};

}  // namespace trencadis
