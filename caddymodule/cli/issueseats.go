package cli

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// withSeats returns codes and the entitlement that carries the seats in text, which may be "" for none.
func withSeats(codes []string, text string) ([]string, error) {
	if text == "" {
		return codes, nil
	}
	if _, err := policy.ParseSeats(text); err != nil {
		return nil, err
	}
	seats := record.SeatsOf(&verify.License{Limits: &verify.Limits{Seats: text}})
	for _, code := range codes {
		if record.IsSeatsEntitlement(code) && record.SeatsAmong([]string{code}) != seats {
			return nil, fmt.Errorf("the entitlement %q gives another number of seats; give only one of the two", code)
		}
	}
	return append(withoutSeats(codes), policy.SeatsPrefix+seats), nil
}

func withoutSeats(codes []string) []string {
	return slices.DeleteFunc(slices.Clone(codes), record.IsSeatsEntitlement)
}

// seatLimit returns the number of seats among codes, if they have one.
func seatLimit(codes []string) (n int, limited bool) {
	n, err := strconv.Atoi(record.SeatsAmong(codes))
	return n, err == nil
}

// keySeats is part of what a command prints of a key. A key that does not mention seats has no such field.
type keySeats struct {
	Seats customers.Count `json:"seats,omitempty"`
}

func seatsAmong(codes []string) keySeats { return keySeats{customers.Count(record.SeatsAmong(codes))} }

func seatsOf(lic *verify.License) keySeats { return keySeats{customers.Count(record.SeatsOf(lic))} }

// addSeats puts the seats behind the entitlements among a report's fields.
func (k keySeats) addSeats(names, values []string) (allNames, allValues []string) {
	if k.Seats == "" {
		return names, values
	}
	at := slices.Index(names, "entitlements") + 1
	return slices.Insert(names, at, "seats"), slices.Insert(values, at, string(k.Seats))
}
