"""Ends TLS with OpenSSL and passes the bytes on in clear. Prints `ready PORT` once it listens."""

import argparse
import contextlib
import select
import socket
import ssl
import sys
import threading

# More than a TLS record, so that OpenSSL keeps nothing back that select() cannot see.
READ_BYTES = 65536


def serve(client: socket.socket, context: ssl.SSLContext, server_port: int) -> None:
    with (
        contextlib.suppress(OSError),
        context.wrap_socket(client, server_side=True) as secure,
        socket.create_connection(("127.0.0.1", server_port)) as clear,
    ):
        print(secure.version(), flush=True)
        while True:
            for source in select.select([secure, clear], [], [])[0]:
                data = source.recv(READ_BYTES)
                if not data:
                    return
                (clear if source is secure else secure).sendall(data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cert_file")
    parser.add_argument("key_file")
    parser.add_argument("server_port", type=int)
    parser.add_argument("--port", type=int, default=0)
    parser.add_argument("--client-ca", help="require a certificate from this authority")
    parser.add_argument("--tls12", action="store_true")
    parser.add_argument("--ciphers", help="an OpenSSL cipher list")
    options = parser.parse_args()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    if options.ciphers:
        context.set_ciphers(options.ciphers)
    context.load_cert_chain(options.cert_file, options.key_file)
    if options.client_ca:
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(options.client_ca)
    if options.tls12:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
    listener = socket.create_server(("127.0.0.1", options.port))

    def accept() -> None:
        while True:
            arguments = (listener.accept()[0], context, options.server_port)
            threading.Thread(target=serve, args=arguments, daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    print("ready", listener.getsockname()[1], flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
