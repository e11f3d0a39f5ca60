package registry

import (
	"fmt"
	"strings"
	"testing"
)

// Customers hold these keys, so the form never changes. The checksum was worked out with Python's zlib.
func TestKeyHasItsReleasedForm(t *testing.T) {
	const key = "tg_UEswuMN7wEnIXJWl1rVMAMX7N4qEd4QH358nWS"
	if got := NewKey([]byte("seed")); got != key || !WellFormed(key) {
		t.Errorf("got %s, want %s", got, key)
	}
}

func TestEverySlipIsNoticed(t *testing.T) {
	const alphabet = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_-"
	for seed := range 20 {
		key := NewKey(fmt.Append(nil, seed))
		slips := []string{strings.ToUpper(key), strings.ToLower(key), key[len(Prefix):], key + "0"}
		for i := range key {
			slips = append(slips, key[:i]+key[i+1:], key[:i]+key[i:i+1]+key[i:])
			for _, c := range alphabet {
				slips = append(slips, key[:i]+string(c)+key[i+1:])
			}
			if i > 0 {
				slips = append(slips, key[:i-1]+key[i:i+1]+key[i-1:i]+key[i+1:])
			}
		}
		for _, slip := range slips {
			if slip != key && (WellFormed(slip) || !Looks(slip)) {
				t.Fatalf("%s, a slip of %s: well formed is %v, and taken for ours is %v", slip, key, WellFormed(slip), Looks(slip))
			}
		}
	}
}

func TestOtherKeysAreLeftToTheirIssuers(t *testing.T) {
	for _, key := range []string{"", "tg", "C1B6DE-39A6E3-DE1529-8559A0-4AF593-V3", "sk_live_" + strings.Repeat("a", 33), strings.Repeat("0", bodySize)} {
		if Looks(key) || WellFormed(key) {
			t.Errorf("%q is taken for a registry key", key)
		}
	}
}
