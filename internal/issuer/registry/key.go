package registry

import (
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"math/big"
	"strings"
)

// A key is Prefix, 32 random characters and 6 that are their CRC-32, all in base 62.
const (
	Prefix       = "tg_"
	randomSize   = 32
	checksumSize = 6
	bodySize     = randomSize + checksumSize
)

// NewKey returns the key that follows from seed, which must be secret and have 32 random bytes.
func NewKey(seed []byte) string {
	sum := sha256.Sum256(seed)
	random := base62(sum[:], randomSize)
	return Prefix + random + checksum(random)
}

// base62 returns the last size digits of a big-endian number.
func base62(number []byte, size int) string {
	text := strings.Repeat("0", size) + new(big.Int).SetBytes(number).Text(62)
	return text[len(text)-size:]
}

func checksum(random string) string {
	return base62(binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE([]byte(random))), checksumSize)
}

// WellFormed reports whether key is as [NewKey] gives them.
func WellFormed(key string) bool {
	return len(key) == len(Prefix)+bodySize && strings.HasPrefix(key, Prefix) && endsInBody(key)
}

func endsInBody(key string) bool {
	body := key[len(key)-bodySize:]
	return checksum(body[:randomSize]) == body[randomSize:]
}

// Looks reports whether key is meant for a registry key, even with a slip in its prefix or in the rest.
func Looks(key string) bool {
	if len(key) >= len(Prefix) && strings.EqualFold(key[:len(Prefix)], Prefix) {
		return true
	}
	key = strings.Replace(key, "_", "", 1) // which may have changed places with the first of the rest
	return len(key) >= bodySize && len(key) <= bodySize+len(Prefix)+2 && endsInBody(key)
}
