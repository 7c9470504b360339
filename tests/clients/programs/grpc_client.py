"""Calls grpc_app.py. Arguments: gateway port, host name, token, and for TLS the certificate."""

import queue
import random
import sys
from pathlib import Path

import grpc

PATIENCE = 30
port, host, token, *certificate = sys.argv[1:]
CREDENTIAL = [("authorization", f"Bearer {token}")]
CALL = {"metadata": CREDENTIAL, "timeout": PATIENCE}


def open_channel():
    target = f"ipv4:127.0.0.1:{port}"
    options = [("grpc.default_authority", host), ("grpc.enable_http_proxy", 0), ("grpc.enable_retries", 0)]
    if not certificate:
        return grpc.insecure_channel(target, options)
    trust = grpc.ssl_channel_credentials(Path(certificate[0]).read_bytes())
    return grpc.secure_channel(target, trust, [*options, ("grpc.ssl_target_name_override", host)])


def failure_of(action):
    try:
        action()
    except grpc.RpcError as error:
        return error
    raise AssertionError("the call succeeded")


def numbers(count):
    return [b"%d" % number for number in range(count)]


def a_call_needs_the_credential(channel):
    for metadata in [[], [("authorization", "Bearer wrong")]]:
        call = channel.unary_unary("/test.App/Unary").future(b"", metadata=metadata, timeout=PATIENCE)
        assert call.code() == grpc.StatusCode.UNAUTHENTICATED, call


def unary_calls_keep_their_metadata(channel):
    unary = channel.unary_unary("/test.App/Unary")
    for message in [b"", b"small", random.Random(1).randbytes(3 << 20)]:
        answer, call = unary.with_call(message, PATIENCE, [*CREDENTIAL, ("note-bin", b"\0\xff")])
        assert answer == message
        assert dict(call.initial_metadata())["authorization-seen"] == "False"
        assert dict(call.trailing_metadata())["note-bin"] == b"\0\xff"


def either_side_streams(channel):
    assert list(channel.unary_stream("/test.App/Count")(b"500", **CALL)) == numbers(500)
    assert channel.stream_unary("/test.App/Join")(iter(numbers(500)), **CALL) == b"".join(numbers(500))


def both_sides_stream_in_turns(channel):
    requests = queue.SimpleQueue()
    answers = channel.stream_stream("/test.App/Echo")(iter(requests.get, None), **CALL)
    for message in numbers(20):
        requests.put(message)
        assert next(answers) == message
    requests.put(None)
    assert list(answers) == []


def an_error_keeps_its_status_and_trailers(channel):
    # With no message before it, the status comes in the answer's only header block.
    for count in [0, 3]:
        answers = channel.unary_stream("/test.App/Fail")(b"%d" % count, **CALL)
        assert [next(answers) for _ in range(count)] == numbers(count)
        error = failure_of(answers.__next__)
        assert (error.code(), error.details()) == (grpc.StatusCode.RESOURCE_EXHAUSTED, "100% used: größer")
        trailers = dict(error.trailing_metadata())
        assert (trailers["reason"], trailers["detail-bin"]) == ("quota", b"\0\xff")


def a_cancellation_reaches_the_server(channel):
    # It has no deadline, which would end it at the server too.
    answers = channel.unary_stream("/test.App/Hold")(b"", metadata=CREDENTIAL)
    assert next(answers) == b"holding"
    assert answers.cancel()
    assert channel.unary_unary("/test.App/AwaitCancellation")(b"", **CALL) == b"cancelled"


with open_channel() as channel:
    a_call_needs_the_credential(channel)
    unary_calls_keep_their_metadata(channel)
    either_side_streams(channel)
    both_sides_stream_in_turns(channel)
    an_error_keeps_its_status_and_trailers(channel)
    a_cancellation_reaches_the_server(channel)
