#include "core/call.h"

#include <cmath>

namespace trencadis {
namespace {

// Far above any real size, and low enough that sums and small multiples of sizes cannot overflow.
constexpr double kLargestInteger = 1ull << 44;
constexpr uint32_t kLongestArray = 1u << 24;

double NumberOf(napi_env env, napi_value value) {
  double number;
  Require(napi_get_value_double(env, value, &number) == napi_ok, "expected a number");
  return number;
}

ptrdiff_t IntegerOf(double number) {
  Require(std::fabs(number) <= kLargestInteger && number == std::trunc(number), "expected a whole number");
  return static_cast<ptrdiff_t>(number);
}

size_t AsSize(ptrdiff_t integer) {
  Require(integer >= 0, "expected a size, not a negative number");
  return static_cast<size_t>(integer);
}

}  // namespace

napi_value Call::Next() {
  Require(next_, "only numbers can be replayed");
  return *next_++;
}

double Call::Number() {
  if (next_) return NumberOf(env, Next());
  Require(HasNumbers(), "an argument is missing");
  return *number_++;
}

size_t Call::Size() { return AsSize(IntegerOf(Number())); }

size_t Call::Code(size_t limit) {
  const size_t code = Size();
  Require(code < limit, "a code is out of range");
  return code;
}

bool Call::Flag() {
  if (!next_) return Number() != 0;
  bool flag;
  Require(napi_get_value_bool(env, Next(), &flag) == napi_ok, "expected a boolean");
  return flag;
}

std::string Call::Text() {
  size_t length;
  const napi_value value = Next();
  Require(napi_get_value_string_utf8(env, value, nullptr, 0, &length) == napi_ok, "expected a string");
  std::string text(length, '\0');
  napi_get_value_string_utf8(env, value, text.data(), length + 1, &length);
  return text;
}

View Call::BufferAt(size_t handle) const {
  if (handles_) handle = handle < handles_->size() ? (*handles_)[handle] : 0;
  return instance.pool.Get(handle);
}

View Call::OptionalBuffer() {
  const size_t handle = Size();
  return handle == 0 ? View{} : BufferAt(handle);
}

View Call::Bytes() {
  napi_typedarray_type kind;
  size_t length;
  void* data;
  const napi_status status = napi_get_typedarray_info(env, Next(), &kind, &length, &data, nullptr, nullptr);
  const bool isWide = status == napi_ok && (kind == napi_float32_array || kind == napi_int32_array);
  Require(status == napi_ok && (isWide || kind == napi_uint8_array), "expected a Uint8, Int32 or Float32 array");
  return {static_cast<char*>(data), Type::kBool, isWide ? 4 * length : length};
}

std::vector<ptrdiff_t> Call::Integers() {
  if (!next_) {
    std::vector<ptrdiff_t> integers(Code(end_ - number_));
    for (ptrdiff_t& integer : integers) integer = IntegerOf(Number());
    return integers;
  }
  const napi_value array = Next();
  uint32_t length;
  Require(napi_get_array_length(env, array, &length) == napi_ok && length <= kLongestArray, "expected an array");
  std::vector<ptrdiff_t> integers(length);
  for (uint32_t i = 0; i < length; i++) {
    napi_value item;
    Require(napi_get_element(env, array, i, &item) == napi_ok, "an array cannot be read");
    integers[i] = IntegerOf(NumberOf(env, item));
  }
  return integers;
}

std::vector<size_t> Call::Sizes() {
  const std::vector<ptrdiff_t> integers = Integers();
  std::vector<size_t> sizes(integers.size());
  std::transform(integers.begin(), integers.end(), sizes.begin(), AsSize);
  return sizes;
}

std::vector<size_t> Call::Sizes(size_t count) {
  std::vector<size_t> sizes = Sizes();
  Require(sizes.size() == count, "an array has the wrong length");
  return sizes;
}

napi_value Call::Value(double number) const {
  napi_value value = nullptr;
  napi_create_double(env, number, &value);
  return value;
}

napi_value Call::Value(const char* text) const {
  napi_value value = nullptr;
  napi_create_string_utf8(env, text, NAPI_AUTO_LENGTH, &value);
  return value;
}

napi_value Call::Value(const std::vector<napi_value>& items) const {
  napi_value array = nullptr;
  napi_create_array(env, &array);
  for (uint32_t i = 0; i < items.size(); i++) napi_set_element(env, array, i, items[i]);
  return array;
}

Exports::Exports(std::initializer_list<Function> functions) { All().insert(All().end(), functions); }

std::vector<Exports::Function>& Exports::All() {
  static std::vector<Function>* all = new std::vector<Function>;
  return *all;
}

}  // namespace trencadis
