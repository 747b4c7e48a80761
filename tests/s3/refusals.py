"""Requests that must change nothing."""

import base64
import hashlib
import hmac
import http.client
import os
import urllib.parse
import zlib

from botocore.auth import S3SigV4Auth, S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

from common import ENDPOINT, MIB, InABucket, client, ecadmin, eventually, fetch, fetch_with_headers, noise

OWN = {"access_key": os.environ["AWS_ACCESS_KEY_ID"], "secret_key": os.environ["AWS_SECRET_ACCESS_KEY"]}
REGION = os.environ["AWS_DEFAULT_REGION"]


def signed(method, url, payload, headers):
    """The headers of a request that claims `payload` as its x-amz-content-sha256."""
    request, signer = AWSRequest(method, url, headers), S3SigV4Auth(Credentials(*OWN.values()), "s3", REGION)
    signer.payload = lambda _: payload
    signer.add_auth(request)
    return dict(request.headers)


def signed_frames(headers, pieces):
    date, previous = headers["X-Amz-Date"], headers["Authorization"].rpartition("=")[2]
    scope, key = [date[:8], REGION, "s3", "aws4_request"], f"AWS4{OWN['secret_key']}".encode()
    for word in scope:
        key = hmac.digest(key, word.encode(), "sha256")
    for piece in [*pieces, b""]:
        hashes = [hashlib.sha256(value).hexdigest() for value in [b"", piece]]
        text = "\n".join(["AWS4-HMAC-SHA256-PAYLOAD", date, "/".join(scope), previous, *hashes])
        previous = hmac.digest(key, text.encode(), "sha256").hex()
        yield f"{len(piece):x};chunk-signature={previous}\r\n".encode() + piece + b"\r\n"


class Refusals(InABucket):
    def tearDown(self):
        self.assertEqual(self.keys(), [], "something was stored")

    def assert_code(self, answer, code):
        self.assertIn(f"<Code>{code}</Code>", answer[1].decode())

    def url(self):
        return f"{ENDPOINT}/{self.bucket}/k"

    def test_no_signature_and_a_wrong_one(self):
        self.assert_code(fetch(self.url(), "PUT", b"value"), "AccessDenied")
        with self.refused("SignatureDoesNotMatch"):
            client({**OWN, "secret_key": "wrong"}).put_object(**self.at, Body=b"value")
        with self.refused("InvalidAccessKeyId"):
            client({**OWN, "access_key": "nobody"}).put_object(**self.at, Body=b"value")

    def test_every_reply_has_a_request_id_of_its_own(self):
        success = self.s3.head_bucket(Bucket=self.bucket)
        ids = [success["ResponseMetadata"]["HTTPHeaders"]["x-amz-request-id"]]

        wrong_key = client({**OWN, "secret_key": "wrong"})
        # These are refused before s3s sees them, by s3s itself, and by the operation.
        for url, code in [
            (self.url(), "AccessDenied"),
            (wrong_key.generate_presigned_url("get_object", self.at), "SignatureDoesNotMatch"),
            (self.s3.generate_presigned_url("get_object", self.at), "NoSuchKey"),
        ]:
            _, headers, body = fetch_with_headers(url)
            request_id = headers["x-amz-request-id"]
            self.assertIn(f"<Code>{code}</Code>", body.decode())
            self.assertIn(f"<RequestId>{request_id}</RequestId>", body.decode())
            ids.append(request_id)

        for request_id in ids:
            self.assertRegex(request_id, "^[0-9a-f]{16}$")
        self.assertEqual(len(set(ids)), len(ids))

    def test_a_refusal_before_the_body_says_that_the_connection_ends(self):
        url = urllib.parse.urlsplit(self.url())
        for framing in [{"Content-Length": "5"}, {"Transfer-Encoding": "chunked"}]:
            connection = http.client.HTTPConnection(url.netloc)
            self.addCleanup(connection.close)
            connection.putrequest("PUT", url.path)
            for name, value in {**framing, "Expect": "100-continue"}.items():
                connection.putheader(name, value)
            connection.endheaders()
            reply = connection.getresponse()
            self.assertEqual((reply.status, reply.getheader("Connection")), (403, "close"))

        # A refusal that has read the whole body leaves the connection open.
        with self.assertRaises(ClientError) as refusal:
            self.s3.put_object(**self.at, Body=b"content", ContentMD5=base64.b64encode(bytes(16)).decode())
        self.assertNotIn("connection", refusal.exception.response["ResponseMetadata"]["HTTPHeaders"])

    def test_a_url_that_has_expired_or_is_bent_to_another_use(self):
        self.s3.create_bucket(Bucket="private")
        self.s3.put_object(Bucket="private", Key="secret", Body=b"secret")
        for signer, code in [(self.s3, "SignatureDoesNotMatch"), (client(signature_version="s3v4"), "AccessDenied")]:
            url = signer.generate_presigned_url("put_object", self.at)
            self.assert_code(fetch(url.replace("/k?", "/other?"), "PUT", b"value"), "SignatureDoesNotMatch")
            self.assert_code(fetch(url, "PUT", headers={"x-amz-copy-source": "private/secret"}), code)
            self.assert_code(
                fetch(signer.generate_presigned_url("put_object", self.at, 0), "PUT", b"value"), "AccessDenied"
            )
            endless = signer.generate_presigned_url("put_object", self.at, 8 * 24 * 3600)
            self.assert_code(fetch(endless, "PUT", b"value"), "AuthorizationQueryParametersError")

    def test_a_revoked_key_and_its_urls(self):
        key = ecadmin("access-keys", "create", "brief", "--write", self.bucket)
        url = client(key).generate_presigned_url("put_object", self.at)
        client(key).head_bucket(Bucket=self.bucket)
        self.assertNotIn(key["secret_key"], str(ecadmin("access-keys", "list")))
        ecadmin("access-keys", "revoke", key["access_key"])
        with self.refused("InvalidAccessKeyId"):
            client(key).put_object(**self.at, Body=b"value")
        self.assert_code(fetch(url, "PUT", b"value"), "InvalidAccessKeyId")

    def test_a_key_for_another_bucket_or_only_for_reading(self):
        self.s3.create_bucket(Bucket="elsewhere")
        stranger = client(ecadmin("access-keys", "create", "stranger", "--write", "elsewhere"))
        reader = client(ecadmin("access-keys", "create", "reader", "--read", self.bucket))
        reader.list_objects_v2(Bucket=self.bucket)
        self.assertEqual([bucket["Name"] for bucket in stranger.list_buckets()["Buckets"]], ["elsewhere"])
        upload = self.begin()
        for attempt in [
            lambda: stranger.put_object(**self.at),
            lambda: stranger.get_object(**self.at),
            lambda: stranger.list_objects_v2(Bucket=self.bucket),
            lambda: stranger.copy_object(Bucket="elsewhere", Key="k", CopySource=self.at),
            lambda: reader.put_object(**self.at),
            lambda: reader.abort_multipart_upload(**upload),
            lambda: reader.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": "k"}]}),
            lambda: reader.delete_bucket(Bucket=self.bucket),
        ]:
            with self.refused("AccessDenied"):
                attempt()
        with self.refused("NoSuchUpload"):
            stranger.abort_multipart_upload(**{**upload, "Bucket": "elsewhere"})

    def test_a_wrong_checksum(self):
        upload = self.begin()
        for value in [b"value", noise(5 * MIB)]:
            for name, size in [
                ("ContentMD5", 16),
                ("ChecksumCRC32", 4),
                ("ChecksumCRC64NVME", 8),
                ("ChecksumSHA256", 32),
            ]:
                wrong = {"Body": value, name: base64.b64encode(bytes(size)).decode()}
                with self.refused("BadDigest"):
                    self.s3.put_object(**self.at, **wrong)
                with self.refused("BadDigest"):
                    self.s3.upload_part(**upload, PartNumber=1, **wrong)
            self.assert_code(
                fetch(self.url(), "PUT", value, signed("PUT", self.url(), "0" * 64, {})), "XAmzContentSHA256Mismatch"
            )
        self.assertNotIn("Parts", self.s3.list_parts(**upload))
        eventually("the chunks are gone", lambda: all(node["bytes"] < MIB for node in ecadmin("status")["nodes"]))

        self.s3.put_object(**self.at)
        url, body = f"{ENDPOINT}/{self.bucket}?delete=", b"<Delete><Object><Key>k</Key></Object></Delete>"
        headers = signed("POST", url, "UNSIGNED-PAYLOAD", {"x-amz-checksum-crc32": "AAAAAA=="})
        self.assert_code(fetch(url, "POST", body, headers), "BadDigest")
        self.assertEqual(self.keys(), ["k"])
        self.s3.delete_object(**self.at)

    def test_a_url_that_names_another_body(self):
        request = AWSRequest("PUT", f"{self.url()}?X-Amz-Content-Sha256={hashlib.sha256(b'meant').hexdigest()}")
        S3SigV4QueryAuth(Credentials(*OWN.values()), "s3", REGION).add_auth(request)
        self.assert_code(fetch(request.url, "PUT", b"other"), "XAmzContentSHA256Mismatch")
        self.assertEqual(self.keys(), [])
        self.assertEqual((fetch(request.url, "PUT", b"meant")[0], self.read()), (200, b"meant"))
        self.s3.delete_object(**self.at)

    def test_frames_that_are_cut_short_altered_or_too_large(self):
        def send(kind, size, make_body, more=None):
            claims = {"content-encoding": "aws-chunked", "x-amz-decoded-content-length": str(size), **(more or {})}
            headers = signed("PUT", self.url(), f"STREAMING-{kind}", claims)
            return fetch(self.url(), "PUT", make_body(headers), headers)

        def send_signed(pieces, alter):
            size = sum(map(len, pieces))
            return send(
                "AWS4-HMAC-SHA256-PAYLOAD", size, lambda headers: b"".join(alter(list(signed_frames(headers, pieces))))
            )

        def send_unsigned(value, trailer):
            body = f"{len(value):x}\r\n".encode() + value + b"\r\n0\r\n" + trailer + b"\r\n"
            return send(
                "UNSIGNED-PAYLOAD-TRAILER", len(value), lambda _: body, {"x-amz-trailer": "x-amz-checksum-crc32"}
            )

        self.assert_code(send_signed([b"one", b"two"], lambda frames: frames[:1]), "IncompleteBody")
        self.assert_code(
            send_signed([b"one"], lambda frames: [it.replace(b"one", b"two") for it in frames]), "SignatureDoesNotMatch"
        )
        self.assert_code(send_signed([bytes(9 * MIB)], list), "EntityTooLarge")
        self.assert_code(send_unsigned(b"value", b"x-amz-checksum-crc32:AAAAAA==\r\n"), "BadDigest")
        self.assert_code(send_unsigned(b"value", b""), "IncompleteBody")
        self.assertEqual(self.keys(), [])

        self.assertEqual((send_signed([b"one", b"two"], list)[0], self.read()), (200, b"onetwo"))
        value = noise(9 * MIB)
        trailer = b"x-amz-checksum-crc32:" + base64.b64encode(zlib.crc32(value).to_bytes(4, "big")) + b"\r\n"
        self.assertTrue(send_unsigned(value, trailer)[0] == 200 and self.read() == value)
        self.s3.delete_object(**self.at)

    def test_input_that_s3s_would_misread(self):
        with self.refused("InvalidArgument"):
            self.s3.put_object(**self.at, Metadata={"a": "=?="})
        headers = signed("PUT", self.url(), "UNSIGNED-PAYLOAD", {})
        self.assert_code(fetch(self.url(), "PUT", b"", {**headers, "X-Amz-Date": "2026-1-1T000000Z"}), "InvalidRequest")
        url, body = f"{ENDPOINT}/{self.bucket}?delete=", b"<Delete><Object><Key>a<![CDATA[b]]></Key></Object></Delete>"
        self.assert_code(fetch(url, "POST", body, signed("POST", url, "UNSIGNED-PAYLOAD", {})), "NotImplemented")

    def test_what_is_not_supported_is_never_ignored(self):
        for option in [
            {"ACL": "public-read"},
            {"Tagging": "a=b"},
            {"StorageClass": "GLACIER"},
            {"ServerSideEncryption": "AES256"},
            {"ObjectLockLegalHoldStatus": "ON"},
            {"WriteOffsetBytes": 0},
        ]:
            with self.refused("NotImplemented"):
                self.s3.put_object(**self.at, **option)
        for attempt in [
            lambda: self.read(VersionId="1"),
            lambda: self.s3.get_bucket_policy(Bucket=self.bucket),
            lambda: self.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration={"Status": "Enabled"}),
            lambda: self.s3.rename_object(**self.at, RenameSource="other"),
        ]:
            with self.refused("NotImplemented"):
                attempt()
        form = {"Content-Type": "multipart/form-data; boundary=b"}
        self.assert_code(fetch(f"{ENDPOINT}/{self.bucket}", "POST", b"--b--", form), "NotImplemented")
