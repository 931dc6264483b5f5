"""What the map does to the live stream: its distortion, an alarm, and recall.

It measures samples alone, each within a share of the time, so it never holds up the stream.
"""

from jlstream.monitor.alarm import Alarm
from jlstream.monitor.distortion import Distortion, Ratios
from jlstream.monitor.monitor import DistortionMonitor
from jlstream.monitor.recall import Recall, RecallMeter

__all__ = ["Alarm", "Distortion", "DistortionMonitor", "Ratios", "Recall", "RecallMeter"]
