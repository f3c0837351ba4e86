"""Prints each job's findings as they come, and at the end what they add up to."""

import collections

import numpy as np

from benchmarks.gpu_check import races
from benchmarks.gpu_check.jobs import UNSHARED

OURS = "kernels", "portable", "cpu", UNSHARED
HALF = 0.5  # of the device's limit, which the kernel of `races.ROOFLINE` aims at


class Report:
    def __init__(self):
        self.limits, self.failures, self.unfinished = {}, [], 0
        self.timed = collections.defaultdict(dict)

    def add(self, job, findings):
        if "bandwidth" in findings:
            self.limits = findings
        if "seconds" in findings:
            self.timed[job.row][job.path] = findings
        line = f"{job.part} | {job.row} | {job.path} | {self._describe(findings)}"
        if "failed" in findings:
            self.failures.append(line)
        self.unfinished += "unfinished" in findings
        print(f"| {line.replace(chr(10), ' ')} |", flush=True)

    def _describe(self, findings):
        parts = [findings[key] for key in ("text", "unfinished") if key in findings]
        if "failed" in findings:
            parts.append(f"FAILED, {findings['failed']}")
        if "seconds" in findings:
            parts.append(f"{1e3 * findings['seconds']:.4g} ms")
            parts.append(f"{findings['waited']:.1f} s to compile and load")
        if shares := self._shares(findings):
            parts.append(
                "at least {:.0%} of the bandwidth, {:.0%} of the arithmetic".format(*shares)
            )
        return "; ".join(parts)

    def _shares(self, findings):
        """They count each argument and result once, and no operation that can be skipped."""
        if not (self.limits and "operations" in findings):
            return None
        pairs = ("bytes", "bandwidth"), ("operations", "arithmetic")
        return [findings[done] / findings["seconds"] / self.limits[limit] for done, limit in pairs]

    def conclude(self, not_reached):
        """Returns whether all results were right. A missed target fails nothing."""
        print("\n| race | fastest | times as fast as the best peer: kernels | portable | target |")
        print("|---" * 5 + "|")
        for row, paths in self.timed.items():
            self._check_agreement(row, paths)
            seconds = {path: findings["seconds"] for path, findings in paths.items()}
            peer = min((s for path, s in seconds.items() if path not in OURS), default=None)
            ratios = [
                peer / seconds[path] if peer and path in seconds else None for path in OURS[:2]
            ]
            cells = ["–" if ratio is None else f"{ratio:.3g}" for ratio in ratios]
            target = self._verdict(row, ratios[0], paths.get("kernels", {}))
            print(f"| {row} | {min(seconds, key=seconds.get)} | {' | '.join(cells)} | {target} |")
        if self.unfinished or not_reached:
            print(f"\n{self.unfinished} jobs ran out of time or memory.")
            parts = collections.Counter(job.part for job in not_reached)
            print(f"Not reached, by part: {dict(parts) or 'none'}. A part can be run by its name.")
        print("\n".join(["\nFAILED:", *self.failures]) if self.failures else "\nNothing failed.")
        return not self.failures

    def _check_agreement(self, row, paths):
        """A time counts only for the same result as plain JAX's."""
        if (expected := paths.get(races.SCAN)) is None:
            return
        for path, findings in paths.items():
            if not np.allclose(findings["sizes"], expected["sizes"], expected["spread"], 0):
                self.failures.append(f"{row} | {path} | its results differ from {races.SCAN}'s")

    def _verdict(self, row, ratio, kernels):
        if row == str(races.ROOFLINE) and (shares := self._shares(kernels)):
            return f"{max(shares):.0%} of the limit: {'met' if max(shares) >= HALF else 'missed'}"
        target = {str(race): race.target for race in races.PARTS["targets"]}.get(row)
        return f"{target}: {'met' if ratio >= target else 'missed'}" if target and ratio else ""
