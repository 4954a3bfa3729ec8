// The Node-API entry point. No C++ exception crosses it.
#include <new>

#include "core/call.h"

namespace trencadis {
namespace {

napi_value Dispatch(napi_env env, napi_callback_info info) {
  napi_value arguments[Call::kMaxArguments];
  size_t count = Call::kMaxArguments;
  void *data = nullptr, *state = nullptr;
  if (napi_get_cb_info(env, info, &count, arguments, nullptr, &data) != napi_ok) return nullptr;
  if (napi_get_instance_data(env, &state) != napi_ok) return nullptr;
  const auto& function = *static_cast<const Exports::Function*>(data);
  Instance& instance = *static_cast<Instance*>(state);
  const auto fail = [&](const char* cause) {
    napi_throw_error(env, nullptr, (std::string("Native ") + function.name + ": " + cause + ".").c_str());
  };
  if (instance.isInCall) return fail("called from inside another native call"), nullptr;

  Call call(env, instance, arguments);
  instance.isInCall = true;
  activePath = instance.path;
  try {
    function.run(call);
  } catch (const std::bad_alloc&) {
    fail("out of memory. Use a smaller batch or model, or dispose of tensors that are no longer needed");
  } catch (const std::exception& error) {
    fail(error.what());
  }
  instance.isInCall = false;
  return call.result;
}

napi_value Initialize(napi_env env, napi_value exports) {
  auto* instance = new Instance;
  for (const Path& path : Paths()) {
    if (path.name == std::string("portable")) instance->path = &path;
  }
  napi_set_instance_data(
      env, instance, [](napi_env, void* data, void*) { delete static_cast<Instance*>(data); }, nullptr);
  for (Exports::Function& function : Exports::All()) {
    napi_value value;
    if (napi_create_function(env, function.name, NAPI_AUTO_LENGTH, Dispatch, &function, &value) != napi_ok) break;
    napi_set_named_property(env, exports, function.name, value);
  }
  return exports;
}

}  // namespace
}  // namespace trencadis

NAPI_MODULE_INIT() { return trencadis::Initialize(env, exports); }
