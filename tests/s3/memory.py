"""An object that would not fit in the memory allowed. EBB_LARGE_MIB sets its size."""

import filecmp
import os
import re
import subprocess
import tempfile
from pathlib import Path

import boto3

from common import MIB, InABucket, gateway_pid, noise

SIZE_MIB = int(os.environ.get("EBB_LARGE_MIB", "300"))
LIMIT_MIB = 256


class Memory(InABucket):
    def ecadmin_peak(self, *arguments):
        command = ["time", "-f", "%M", os.environ["ECADMIN"], *arguments, "--bucket", self.bucket]
        return int(subprocess.run(command, capture_output=True, check=True).stderr) >> 10

    def test_memory_is_bounded(self):
        folder, s3 = Path(tempfile.mkdtemp()), boto3.client("s3")
        source, copy = folder / "source", folder / "copy"
        with source.open("wb") as file:
            file.writelines(noise(MIB, seed) for seed in range(SIZE_MIB))

        peaks = {"ecadmin put": self.ecadmin_peak("put", "k", source)}
        s3.download_file(self.bucket, "k", copy)
        self.assertTrue(filecmp.cmp(source, copy, shallow=False))
        s3.upload_file(source, self.bucket, "parts")
        peaks["ecadmin get"] = self.ecadmin_peak("get", "parts", copy)
        self.assertTrue(filecmp.cmp(source, copy, shallow=False))
        with source.open("rb") as file:
            s3.put_object(**self.at, Body=file)
        with copy.open("wb") as file:
            file.writelines(s3.get_object(**self.at)["Body"].iter_chunks(MIB))
        self.assertTrue(filecmp.cmp(source, copy, shallow=False))

        peaks["gateway"] = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{gateway_pid()}/status").read_text())[1]) >> 10
        print(f"peak memory in MiB, for {SIZE_MIB} MiB: {peaks}")
        self.assertLess(max(peaks.values()), LIMIT_MIB, peaks)
