"""What the scenarios share. tests/cluster/s3.rs starts the cluster and sets the environment."""

import json
import os
import random
import socket
import ssl
import subprocess
import time
import unittest
import urllib.error
import urllib.request
import uuid
from contextlib import contextmanager

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

MIB = 1 << 20
ENDPOINT = os.environ["AWS_ENDPOINT_URL"]
ODD_KEYS = ["a b", "a+b", "100%", "%41", "x//y", "folder/", "<&>\"'", "каталог/日本語 ü", "q?a=1#b", "~;,=@"]

# Every name leads to loopback, which lets a bucket be addressed by host.
resolve = socket.getaddrinfo
socket.getaddrinfo = lambda _host, *rest, **named: resolve("127.0.0.1", *rest, **named)


def client(key=None, endpoint=ENDPOINT, **config):
    """One that never retries, so that no failure is hidden."""
    key = key or {}
    return boto3.client(
        "s3",
        endpoint_url=endpoint,
        aws_access_key_id=key.get("access_key"),
        aws_secret_access_key=key.get("secret_key"),
        config=Config(retries={"total_max_attempts": 1}, read_timeout=120, **config),
    )


def ecadmin_bytes(*arguments, stdin=b""):
    return subprocess.run([os.environ["ECADMIN"], *arguments], input=stdin, stdout=subprocess.PIPE, check=True).stdout


def ecadmin(*arguments, stdin=b""):
    return json.loads(ecadmin_bytes(*arguments, "--json", stdin=stdin))


def gateway_pid():
    return next(process["pid"] for process in ecadmin("dev", "ps") if process["kind"] == "gateway")


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def fetch(url, method="GET", body=None, headers=None):
    """The status and the body, with no SDK in between."""
    status, _, content = fetch_with_headers(url, method, body, headers)
    return status, content


def fetch_with_headers(url, method="GET", body=None, headers=None):
    """The status, the headers and the body, with no SDK in between."""
    context = ssl.create_default_context(cafile=os.environ.get("AWS_CA_BUNDLE"))
    headers = {"Content-Type": "", **(headers or {})}
    try:
        with urllib.request.urlopen(
            urllib.request.Request(url, body, headers, method=method), context=context
        ) as answer:
            return answer.status, answer.headers, answer.read()
    except urllib.error.HTTPError as error:
        return error.code, error.headers, error.read()


def eventually(what, holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)


class InABucket(unittest.TestCase):
    def setUp(self):
        self.s3 = client()
        self.bucket = f"b-{uuid.uuid4().hex}"
        self.at = {"Bucket": self.bucket, "Key": "k"}
        self.s3.create_bucket(Bucket=self.bucket)

    def read(self, key="k", **options):
        return self.s3.get_object(Bucket=self.bucket, Key=key, **options)["Body"].read()

    def keys(self):
        return [entry["Key"] for entry in self.s3.list_objects_v2(Bucket=self.bucket).get("Contents", [])]

    def begin(self, **options):
        return {**self.at, "UploadId": self.s3.create_multipart_upload(**self.at, **options)["UploadId"]}

    def part(self, upload, number, body):
        return {"PartNumber": number, "ETag": self.s3.upload_part(**upload, PartNumber=number, Body=body)["ETag"]}

    def complete(self, upload, parts, **options):
        return self.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **options)

    @contextmanager
    def refused(self, code):
        with self.assertRaises(ClientError) as caught:
            yield
        self.assertEqual(caught.exception.response["Error"]["Code"], code, caught.exception.response["Error"])
