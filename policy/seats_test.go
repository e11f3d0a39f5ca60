package policy_test

import (
	"testing"

	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

func TestSeats(t *testing.T) {
	const unreadable = -2
	for _, c := range []struct {
		own          string
		entitlements []string
		want         int
	}{
		{"", nil, policy.Unlimited},
		{"", []string{"pro", "myseats=2", "seats"}, policy.Unlimited},
		{"", []string{"pro", "seats=5"}, 5},
		{"", []string{"seats=0"}, 0},
		{"", []string{"seats=9", "seats=3", "seats=unlimited"}, 3},
		{"", []string{"seats=unlimited"}, policy.Unlimited},
		{" 12 ", []string{"seats=5"}, 12},
		{"Unlimited", []string{"seats=5"}, policy.Unlimited},
		{"10000", nil, policy.MaxSeats},
		{"10001", nil, unreadable},
		{"-1", nil, unreadable},
		{"", []string{"seats="}, unreadable},
		{"", []string{"seats=5", "seats=five"}, unreadable},
	} {
		lic := &verify.License{Entitlements: verify.NewEntitlements(c.entitlements...), Limits: &verify.Limits{Seats: c.own}}
		got, err := policy.Seats(lic)
		if err != nil {
			got = unreadable
		}
		if got != c.want {
			t.Errorf("own %q, entitlements %q: got %d (%v), want %d", c.own, c.entitlements, got, err, c.want)
		}
	}
}
