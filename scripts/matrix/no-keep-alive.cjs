// Wine 8 lacks the socket option that fetch sets to keep a connection alive, and would fail every request.
process.getBuiltinModule("node:net").Socket.prototype.setKeepAlive = function () {
  return this;
};
