"""Each operation, with boto3."""

import base64
import hashlib
import io
import os
import zlib
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from botocore.exceptions import ClientError

from common import ENDPOINT, MIB, ODD_KEYS, InABucket, client, ecadmin, ecadmin_bytes, fetch, noise


def etag(value):
    return f'"{hashlib.md5(value).hexdigest()}"'


def crc32(value):
    return base64.b64encode(zlib.crc32(value).to_bytes(4, "big")).decode()


class Buckets(InABucket):
    def names(self):
        pages = self.s3.get_paginator("list_buckets").paginate(PaginationConfig={"PageSize": 3})
        return [bucket["Name"] for page in pages for bucket in page["Buckets"]]

    def test_a_bucket_is_deleted_only_when_empty(self):
        self.s3.put_object(**self.at)
        self.assertIn(self.bucket, self.names())
        self.assertIsNone(self.s3.get_bucket_location(Bucket=self.bucket)["LocationConstraint"])
        with self.refused("BucketNotEmpty"):
            self.s3.delete_bucket(Bucket=self.bucket)
        self.s3.delete_object(**self.at)
        upload = self.begin()
        self.s3.delete_bucket(Bucket=self.bucket)
        self.assertNotIn(self.bucket, self.names())
        for operation in [self.s3.get_object, self.s3.put_object, self.s3.delete_object]:
            with self.refused("NoSuchBucket"):
                operation(**self.at)
        with self.refused("NoSuchUpload"):
            self.part(upload, 1, b"")
        with self.refused("InvalidBucketName"):
            self.s3.create_bucket(Bucket="a_b")

    def test_ecadmin_and_s3_read_what_the_other_wrote(self):
        for value in [b"", b"small", noise(5 * MIB)]:
            ecadmin("put", "k", "--bucket", "by_hand", stdin=value)
            found = self.s3.get_object(Bucket="by_hand", Key="k")
            self.assertTrue(found["Body"].read() == value and found["ETag"] == etag(value))
            self.s3.put_object(**self.at, Body=value)
            self.assertTrue(ecadmin_bytes("get", "k", "--bucket", self.bucket) == value)
        self.assertIn("by_hand", self.names())
        self.s3.delete_object(Bucket="by_hand", Key="k")
        self.s3.delete_bucket(Bucket="by_hand")

    def test_a_host_name_can_address_a_bucket(self):
        endpoint = ENDPOINT.replace("127.0.0.1", os.environ.get("EBB_DOMAIN", "localhost"))
        by_host = client(endpoint=endpoint, s3={"addressing_style": "virtual"})
        self.assertIn(f"//{self.bucket}.", by_host.generate_presigned_url("get_object", self.at))
        by_host.put_object(**self.at, Body=b"value")
        self.assertEqual(self.read(), b"value")


class Objects(InABucket):
    def test_headers_and_metadata_are_kept_and_copied(self):
        kept = {
            "CacheControl": "max-age=9",
            "ContentDisposition": 'attachment; filename="a b"',
            "ContentEncoding": "gzip",
            "ContentLanguage": "fi",
            "ContentType": "text/x-odd; charset=utf-8",
            "Metadata": {"colour": "deep blue"},
        }
        self.assertEqual(self.s3.put_object(**self.at, Body=b"value", **kept)["ETag"], etag(b"value"))
        self.s3.copy_object(Bucket=self.bucket, Key="copy + é", CopySource=self.at)
        for operation in [self.s3.get_object, self.s3.head_object]:
            found = operation(Bucket=self.bucket, Key="copy + é", ChecksumMode="ENABLED")
            self.assertEqual({name: found[name] for name in kept}, kept)
            self.assertEqual((found["ETag"], found["ChecksumCRC32"]), (etag(b"value"), crc32(b"value")))
        self.assertEqual(self.s3.get_object(**self.at, ResponseContentType="a/b")["ContentType"], "a/b")

        with self.refused("InvalidRequest"):
            self.s3.copy_object(**self.at, CopySource=self.at)
        with self.refused("PreconditionFailed"):
            self.s3.copy_object(Bucket=self.bucket, Key="no", CopySource=self.at, CopySourceIfMatch='"0"')
        self.s3.copy_object(**self.at, CopySource=self.at, MetadataDirective="REPLACE", Metadata={"a": "b"})
        self.assertEqual((self.s3.head_object(**self.at)["Metadata"], self.read()), ({"a": "b"}, b"value"))
        with self.refused("MetadataTooLarge"):
            self.s3.put_object(**self.at, Metadata={"a": "b" * 2048})

    def test_ranges(self):
        for value in [noise(100), noise(5 * MIB)]:
            self.s3.put_object(**self.at, Body=value)
            half = len(value) // 2
            for asked, expected in [
                ("3-9", value[3:10]),
                (f"{half}-", value[half:]),
                ("-7", value[-7:]),
                ("0-99999999", value),
            ]:
                self.assertTrue(self.read(Range=f"bytes={asked}") == expected, asked)
            found = self.s3.head_object(**self.at, Range="bytes=3-9")
            self.assertEqual((found["ResponseMetadata"]["HTTPStatusCode"], found["ContentLength"]), (206, 7))
            with self.refused("InvalidRange"):
                self.read(Range=f"bytes={len(value)}-")

    def test_conditional_reads(self):
        self.s3.put_object(**self.at, Body=b"value")
        when, tag = self.s3.head_object(**self.at)["LastModified"], etag(b"value")
        earlier = when - timedelta(seconds=1)
        for condition in [
            {"IfMatch": tag, "IfUnmodifiedSince": earlier},
            {"IfNoneMatch": '"0"'},
            {"IfModifiedSince": earlier},
        ]:
            self.assertEqual(self.read(**condition), b"value")
        for code, condition in [
            ("PreconditionFailed", {"IfMatch": '"0"'}),
            ("PreconditionFailed", {"IfUnmodifiedSince": earlier}),
            ("304", {"IfNoneMatch": tag}),
            ("304", {"IfModifiedSince": when}),
        ]:
            with self.refused(code):
                self.read(**condition)

    def test_of_racing_conditional_writes_exactly_one_wins(self):
        def wins(value, condition):
            try:
                return bool(self.s3.put_object(**self.at, Body=value, **condition))
            except ClientError as error:
                self.assertEqual(error.response["Error"]["Code"], "PreconditionFailed")
                return False

        with self.refused("NoSuchKey"):
            self.s3.put_object(**self.at, IfMatch='"0"')
        condition = {"IfNoneMatch": "*"}
        for size in [10, 5 * MIB, 20]:
            values = [noise(size, seed) for seed in range(4)]
            with ThreadPoolExecutor(4) as pool:
                won = [value for value, has_won in zip(values, pool.map(wins, values, [condition] * 4)) if has_won]
            self.assertTrue(won == [self.read()])
            condition = {"IfMatch": etag(won[0])}
        with self.refused("PreconditionFailed"):
            self.s3.delete_object(**self.at, IfMatch='"0"')
        self.s3.delete_object(**self.at, **condition)
        self.assertEqual(self.keys(), [])

    def test_presigned_urls_of_both_versions(self):
        for signer in [self.s3, client(signature_version="s3v4")]:
            at = {"Bucket": self.bucket, "Key": "a b+%é"}
            self.assertEqual(fetch(signer.generate_presigned_url("put_object", at), "PUT", b"value")[0], 200)
            self.assertEqual(fetch(signer.generate_presigned_url("get_object", at)), (200, b"value"))
            self.s3.delete_object(**at)

    def test_listings_and_batch_deletes_take_any_key(self):
        keys = sorted([*ODD_KEYS, " edge ", "/root", "x//z", "x/y/z"], key=str.encode)
        for key in keys:
            self.s3.put_object(Bucket=self.bucket, Key=key, Body=key.encode())
        for version in ["list_objects", "list_objects_v2"]:
            for options, expected in [
                ({}, keys),
                ({"Delimiter": "/"}, {"".join(key.partition("/")[:2]) for key in keys}),
                ({"Delimiter": "/", "Prefix": "x/"}, ["x//", "x/y/"]),
                ({"Prefix": "a+"}, ["a+b"]),
            ]:
                pages = self.s3.get_paginator(version).paginate(
                    Bucket=self.bucket, PaginationConfig={"PageSize": 2}, **options
                )
                names = [
                    it.get("Key") or it["Prefix"]
                    for page in pages
                    for it in page.get("Contents", []) + page.get("CommonPrefixes", [])
                ]
                self.assertCountEqual(names, expected, (version, options))
        first = self.s3.list_objects_v2(Bucket=self.bucket, StartAfter="a b", MaxKeys=1)["Contents"][0]
        self.assertEqual((first["Key"], first["Size"], first["ETag"]), ("a+b", 3, etag(b"a+b")))

        answer = self.s3.delete_objects(Bucket=self.bucket, Delete={"Objects": [{"Key": key} for key in keys]})
        self.assertEqual(([it["Key"] for it in answer["Deleted"]], self.keys()), (keys, []))


class Multipart(InABucket):
    def test_parts_come_in_any_order_and_can_be_replaced_copied_and_left_out(self):
        source = noise(7 * MIB)
        self.s3.put_object(Bucket=self.bucket, Key="source", Body=source)
        upload = self.begin(ContentType="a/b")
        values = {1: noise(5 * MIB, 1), 3: source[MIB : 6 * MIB + 1], 9: b"end"}
        last, small = self.part(upload, 9, values[9]), self.part(upload, 2, b"left out")
        stale, first = self.part(upload, 1, b"replaced"), self.part(upload, 1, values[1])
        copied = self.s3.upload_part_copy(
            **upload, PartNumber=3, CopySource=f"{self.bucket}/source", CopySourceRange=f"bytes={MIB}-{6 * MIB}"
        )
        parts = [first, {"PartNumber": 3, "ETag": copied["CopyPartResult"]["ETag"]}, last]
        pages = self.s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 3})
        sizes = [(part["PartNumber"], part["Size"]) for page in pages for part in page["Parts"]]
        self.assertEqual(sizes, [(1, 5 * MIB), (2, 8), (3, 5 * MIB + 1), (9, 3)])

        for code, wrong in [
            ("InvalidPart", [stale]),
            ("InvalidPartOrder", parts[::-1]),
            ("EntityTooSmall", [small, last]),
        ]:
            with self.refused(code):
                self.complete(upload, wrong)
        self.s3.put_object(**self.at)
        with self.refused("PreconditionFailed"):
            self.complete(upload, parts, IfNoneMatch="*")
        expected = etag(b"".join(hashlib.md5(value).digest() for value in values.values()))[:-1] + '-3"'
        self.assertEqual([self.complete(upload, parts)["ETag"] for _ in range(2)], [expected] * 2)
        self.assertTrue(self.read() == b"".join(values.values()))
        self.assertEqual(self.s3.head_object(**self.at)["ContentType"], "a/b")
        with self.refused("NoSuchUpload"):
            self.s3.abort_multipart_upload(**upload)

    def test_open_uploads_are_listed_until_they_end(self):
        uploads = [
            (key, self.s3.create_multipart_upload(Bucket=self.bucket, Key=key)["UploadId"])
            for key in ["a", "a", "a b", "d/e"]
        ]
        pages = self.s3.get_paginator("list_multipart_uploads").paginate(
            Bucket=self.bucket, PaginationConfig={"PageSize": 1}
        )
        self.assertEqual([(it["Key"], it["UploadId"]) for page in pages for it in page["Uploads"]], uploads)
        self.assertEqual(
            self.s3.list_multipart_uploads(Bucket=self.bucket, Delimiter="/")["CommonPrefixes"], [{"Prefix": "d/"}]
        )
        with self.refused("NoSuchUpload"):
            self.s3.abort_multipart_upload(Bucket=self.bucket, Key="another", UploadId=uploads[0][1])
        for key, upload in uploads:
            self.s3.abort_multipart_upload(Bucket=self.bucket, Key=key, UploadId=upload)
        self.assertNotIn("Uploads", self.s3.list_multipart_uploads(Bucket=self.bucket))

    def test_an_objects_checksum_comes_from_its_parts(self):
        value = noise(9 * MIB)
        self.s3.upload_fileobj(io.BytesIO(value), self.bucket, "k")
        of_parts = crc32(b"".join(base64.b64decode(crc32(part)) for part in [value[: 8 * MIB], value[8 * MIB :]]))
        self.assertEqual(self.s3.head_object(**self.at, ChecksumMode="ENABLED")["ChecksumCRC32"], f"{of_parts}-2")

        upload = self.begin(ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
        parts = [self.part(upload, 1, value[: 5 * MIB]), self.part(upload, 2, value[5 * MIB :])]
        with self.refused("BadDigest"):
            self.complete(upload, parts, ChecksumCRC32=crc32(b"other"))
        self.complete(upload, parts, ChecksumCRC32=crc32(value))
        self.assertTrue(self.read(ChecksumMode="ENABLED") == value)
