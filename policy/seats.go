package policy

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	// SeatsPrefix begins the entitlement in which a key carries its number of seats.
	SeatsPrefix = "seats="
	// MaxSeats is the most seats that one license can have.
	MaxSeats = 10_000
)

// ParseSeats reads a number of seats, or "unlimited" as [Unlimited].
func ParseSeats(text string) (int, error) {
	text = strings.TrimSpace(text)
	if strings.EqualFold(text, "unlimited") {
		return Unlimited, nil
	}
	n, err := strconv.ParseUint(text, 10, 32)
	if err != nil || n > MaxSeats {
		return 0, fmt.Errorf("want a whole number from 0 to %d, or unlimited", MaxSeats)
	}
	return int(n), nil
}

// Seats returns how many users lic admits: the number among its own limits, or else
// the lowest in its entitlements. A license that names none has [Unlimited].
func Seats(lic *verify.License) (int, error) {
	if lic.Limits != nil && lic.Limits.Seats != "" {
		return readSeats(lic.Limits.Seats)
	}
	const encodedPrefix = "seats%3D" // as [verify.Entitlements.String] spells SeatsPrefix
	lowest := Unlimited
	for code := range strings.SplitSeq(lic.Entitlements.String(), ",") {
		text, ok := strings.CutPrefix(code, encodedPrefix)
		if !ok {
			continue
		}
		n, err := readSeats(text)
		if err != nil {
			return 0, err
		}
		if n != Unlimited && (lowest == Unlimited || n < lowest) {
			lowest = n
		}
	}
	return lowest, nil
}

func readSeats(text string) (int, error) {
	n, err := ParseSeats(text)
	if err != nil {
		return 0, fmt.Errorf("the seats set on this license cannot be read: %w", err)
	}
	return n, nil
}
