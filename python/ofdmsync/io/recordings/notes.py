"""What our own SigMF recordings say about their waveform."""

from typing import Any

from ...dsp.choices import PRESETS
from ...dsp.signals.waveform import Waveform
from ..errors import InputError
from ..waveform_file import from_document, to_document
from .recording import Recording

WAVEFORM_RATE = "ofdmsync:waveform_rate"


def waveform_note(waveform: Waveform, waveform_rate: float | None = None) -> dict[str, Any]:
    """Return the keys for a SigMF header."""
    values = {"waveform": waveform.name, "payload_symbols": waveform.payload_symbols, "modulation": waveform.modulation}
    note = {f"ofdmsync:{key}": value for key, value in values.items()}
    return (
        note
        | {"ofdmsync:definition": to_document(waveform)}
        | ({WAVEFORM_RATE: waveform_rate} if waveform_rate else {})
    )


def noted_waveform(recording: Recording) -> Waveform | None:
    """Return the recording's own waveform. Those of release 1.0 hold only a name, which serves for a preset."""
    info = recording.metadata.get("global", {})
    definition, name = info.get("ofdmsync:definition"), info.get("ofdmsync:waveform")
    try:
        if isinstance(definition, dict):
            return from_document(definition, str(name))
        if name in PRESETS:
            return Waveform.preset(name).with_payload(
                info.get("ofdmsync:payload_symbols"), info.get("ofdmsync:modulation")
            )
    except (ValueError, TypeError) as error:
        raise InputError(f"{recording.name}: its waveform is damaged ({error}): give --waveform") from None
    return None
