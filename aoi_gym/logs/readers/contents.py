"""What identifies a packet at both ends of its way: its payload, which no router rewrites."""

from hashlib import blake2b

from aoi_gym.logs.readers.packets import Flow

# A digest, or empty with no payload; IPv4's id; and how much was captured, if not all.
CONTENT_COLUMNS = ["content", "ip_id", "captured_content"]
_TCP = 6
_HEADER_BYTES = {1: 4, 17: 8, 58: 4}  # ICMP, UDP and ICMPv6, up to the end of their checksums


def content_cells(flow: Flow, data: bytes, most_bytes: int) -> list[str]:
    start, end, ip_id = flow.capture_bytes, len(data), ""
    if (at := flow.ip_at) is not None:
        if data[at] >> 4 == 4:
            start, protocol = at + 4 * (data[at] & 15), data[at + 9]
            length = int.from_bytes(data[at + 2 : at + 4])  # 0 before a network card segments it
            end, ip_id = at + length if length else end, data[at + 4 : at + 6].hex()
        else:
            start, protocol = at + 40, data[at + 6]
            end = start + int.from_bytes(data[at + 4 : at + 6])
        if flow.is_later_fragment:
            pass
        elif protocol == _TCP:
            start += 4 * (data[start + 12] >> 4) if start + 12 < len(data) else 20
        else:
            start += _HEADER_BYTES.get(protocol, 0)
    if end <= start:
        return ["", ip_id, ""]
    payload = data[start:end]
    digest = blake2b(payload[:most_bytes], digest_size=8).hexdigest()
    return [f"{digest}/{end - start}", ip_id, str(len(payload)) if end > len(data) else ""]
