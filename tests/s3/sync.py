"""A tree goes up with each tool and comes down with each, while the cluster sleeps and wakes."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import boto3

from common import ENDPOINT, MIB, ODD_KEYS, InABucket, ecadmin, noise

NOT_FILE_NAMES = ["x//y", "folder/"]
RCLONE = {
    "RCLONE_CONFIG_EBB_TYPE": "s3",
    "RCLONE_CONFIG_EBB_PROVIDER": "Other",
    "RCLONE_CONFIG_EBB_ENV_AUTH": "true",
    "RCLONE_CONFIG_EBB_ENDPOINT": ENDPOINT,
}


def contents(tree):
    return {str(path.relative_to(tree)): path.read_bytes() for path in tree.rglob("*") if path.is_file()}


def run(*words):
    done = subprocess.run(words, env={**os.environ, **RCLONE}, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{words}: {done.stdout}{done.stderr}"
    return done.stdout


class Sync(InABucket):
    def up(self, tool, tree):
        if tool == "aws":
            run("aws", "s3", "sync", "--delete", tree, f"s3://{self.bucket}/{tool}/")
        elif tool == "rclone":
            run("rclone", "sync", tree, f"ebb:{self.bucket}/{tool}")
        else:
            bucket, files = boto3.resource("s3").Bucket(self.bucket), contents(tree)
            bucket.objects.filter(Prefix=f"{tool}/").delete()
            for name in files:
                bucket.upload_file(tree / name, f"{tool}/{name}")

    def down(self, tool, source):
        tree = Path(tempfile.mkdtemp())
        if tool == "aws":
            run("aws", "s3", "sync", f"s3://{self.bucket}/{source}/", tree)
        elif tool == "rclone":
            run("rclone", "sync", f"ebb:{self.bucket}/{source}", tree)
        else:
            bucket = boto3.resource("s3").Bucket(self.bucket)
            for entry in bucket.objects.filter(Prefix=f"{source}/"):
                path = tree / entry.key.removeprefix(f"{source}/")
                path.parent.mkdir(parents=True, exist_ok=True)
                bucket.download_file(entry.key, path)
        return contents(tree)

    def test_a_tree_survives_a_power_cycle(self):
        tree, tools = Path(tempfile.mkdtemp()) / "tree", ["boto3", "aws", "rclone"]
        shutil.copytree(Path(__file__).parents[2] / "docs", tree)
        odd = {name: name.encode() for name in ODD_KEYS if name not in NOT_FILE_NAMES}
        for name, value in {**odd, "empty": b"", "large": noise(17 * MIB), "gone": b"soon"}.items():
            (tree / name).parent.mkdir(exist_ok=True)
            (tree / name).write_bytes(value)
        for tool in tools:
            self.up(tool, tree)
        for key in NOT_FILE_NAMES:
            self.s3.put_object(Bucket=self.bucket, Key=f"keys/{key}")

        ecadmin("power", "set", "3")
        (tree / "gone").unlink()
        (tree / "large").write_bytes(noise(9 * MIB, 1))
        for tool in tools:
            self.up(tool, tree)
        self.assertTrue(self.down("aws", "rclone") == contents(tree))
        ecadmin("power", "set", "6")
        for tool, source in zip(tools, tools[1:] + tools[:1]):
            self.assertTrue(self.down(tool, source) == contents(tree), f"{tool} from {source}")
        self.assertEqual(run("aws", "s3", "sync", "--dryrun", tree, f"s3://{self.bucket}/aws/"), "")
        run("rclone", "check", tree, f"ebb:{self.bucket}/rclone")

        run("aws", "s3", "cp", f"s3://{self.bucket}/aws/large", f"s3://{self.bucket}/copy")
        self.assertTrue(self.read("copy") == (tree / "large").read_bytes())
        run("aws", "s3", "sync", f"s3://{self.bucket}/keys/", f"s3://{self.bucket}/again/")
        self.assertEqual(
            [key for key in self.keys() if key.startswith(("keys/", "again/x"))],
            ["again/x//y", "keys/folder/", "keys/x//y"],
        )
        run("rclone", "purge", f"ebb:{self.bucket}/rclone")
        run("aws", "s3", "rb", "--force", f"s3://{self.bucket}")
