"""One module a method: each turns a `Problem` into a `MethodResult`."""
