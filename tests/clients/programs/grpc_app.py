"""The gRPC server in the guest. Its messages are plain bytes, so it needs no generated code."""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc

cancelled = threading.Event()


def unary(request, context):
    metadata = dict(context.invocation_metadata())
    context.send_initial_metadata([("authorization-seen", str("authorization" in metadata))])
    context.set_trailing_metadata([("note-bin", metadata.get("note-bin", b""))])
    return request


def count(request, _context):
    return (b"%d" % number for number in range(int(request)))


def join(requests, _context):
    return b"".join(requests)


def echo(requests, _context):
    yield from requests


def fail(request, context):
    yield from count(request, context)
    context.set_trailing_metadata([("reason", "quota"), ("detail-bin", b"\0\xff")])
    context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "100% used: größer")


def hold(_request, context):
    context.add_callback(cancelled.set)
    yield b"holding"
    cancelled.wait()


def await_cancellation(_request, _context):
    cancelled.wait()
    return b"cancelled"


methods = {
    "Unary": grpc.unary_unary_rpc_method_handler(unary),
    "Count": grpc.unary_stream_rpc_method_handler(count),
    "Join": grpc.stream_unary_rpc_method_handler(join),
    "Echo": grpc.stream_stream_rpc_method_handler(echo),
    "Fail": grpc.unary_stream_rpc_method_handler(fail),
    "Hold": grpc.unary_stream_rpc_method_handler(hold),
    "AwaitCancellation": grpc.unary_unary_rpc_method_handler(await_cancellation),
}
server = grpc.server(ThreadPoolExecutor(8), [grpc.method_handlers_generic_handler("test.App", methods)])
server.add_insecure_port("127.0.0.1:8000")
server.start()
server.wait_for_termination()
