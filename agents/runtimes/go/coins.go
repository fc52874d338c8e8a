package callout

import (
	"crypto/sha256"
	"encoding/binary"
)

// hash is the first eight bytes of a text's SHA-256.
func hash(text []byte) uint64 {
	sum := sha256.Sum256(text)
	return binary.BigEndian.Uint64(sum[:])
}

// uniform is output i of SplitMix64, as a number in [0, 1).
func uniform(z, i uint64) float64 {
	z += (i + 1) * 0x9E3779B97F4A7C15
	z = (z ^ z>>30) * 0xBF58476D1CE4E5B9
	z = (z ^ z>>27) * 0x94D049BB133111EB
	return float64((z^z>>31)>>11) / (1 << 53)
}

// seed is the same on every server that has the shaper's key and the request's id.
func (d *Decision) seed() uint64 {
	d.text = append(append(append(d.text[:0], d.version.Key...), ':'), d.id...)
	return hash(d.text)
}
