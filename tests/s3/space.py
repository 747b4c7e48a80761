"""Uploads that never finish."""

import os
import signal
import socket
from urllib.parse import urlsplit

from common import MIB, InABucket, client, ecadmin, ecadmin_bytes, eventually, gateway_pid, noise


def stored_mib():
    """Every node has a copy of everything."""
    return {round(node["bytes"] / MIB) for node in ecadmin("status")["nodes"]}


class Space(InABucket):
    def send_half(self, operation, parameters):
        url = urlsplit(client(signature_version="s3v4").generate_presigned_url(operation, parameters))
        connection = socket.create_connection((url.hostname, url.port))
        self.addCleanup(connection.close)
        head = f"PUT {url.path}?{url.query} HTTP/1.1\r\nHost: {url.netloc}\r\nContent-Length: {14 * MIB}\r\n\r\n"
        connection.sendall(head.encode() + noise(7 * MIB))
        return connection

    def settles_at(self, mib):
        eventually(f"{mib} MiB are stored", lambda: stored_mib() == {mib})

    def test_the_space_comes_back(self):
        self.s3.put_object(**self.at, Body=b"old")
        caller = self.send_half("put_object", self.at)
        self.settles_at(6)
        caller.close()
        self.settles_at(0)

        upload = self.begin()
        self.send_half("put_object", self.at)
        self.send_half("upload_part", {**upload, "PartNumber": 1})
        self.settles_at(12)
        os.kill(gateway_pid(), signal.SIGKILL)
        eventually("it has ended", lambda: gateway_pid() is None)
        ecadmin("dev", "s3")
        self.s3 = client()
        self.assertEqual(self.read(), b"old")
        self.settles_at(6)

        # Another gateway finishes the upload, which drops what the dead one sent and what is left out.
        self.part(upload, 2, noise(3 * MIB))
        self.complete(upload, [self.part(upload, 1, noise(MIB))])
        self.settles_at(1)
        self.assertTrue(self.read() == noise(MIB) == ecadmin_bytes("get", "k", "--bucket", self.bucket))

        aborted, forgotten = self.begin(), self.begin()
        self.part(aborted, 1, noise(2 * MIB))
        self.part(forgotten, 1, noise(4 * MIB))
        self.s3.abort_multipart_upload(**aborted)
        self.settles_at(5)
        ecadmin("settings", "set", "multipart_expiry=1s")
        self.s3.delete_object(**self.at)
        self.settles_at(0)
        self.assertNotIn("Uploads", self.s3.list_multipart_uploads(Bucket=self.bucket))
