package record

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// unreadableSeats stands for a text that is no number of seats, and is none itself.
const unreadableSeats = "unreadable"

// SeatsOf returns lic's seats as a number, "unlimited" or "unreadable", or "" if it does not mention them.
func SeatsOf(lic *verify.License) string {
	switch n, err := policy.Seats(lic); {
	case err != nil:
		return unreadableSeats
	case n != policy.Unlimited:
		return strconv.Itoa(n)
	case lic.Limits != nil && lic.Limits.Seats != "", slices.ContainsFunc(lic.Entitlements.List(), IsSeatsEntitlement):
		return "unlimited"
	}
	return ""
}

// SeatsAmong is [SeatsOf] for a license that has only these entitlements.
func SeatsAmong(codes []string) string {
	if !slices.ContainsFunc(codes, IsSeatsEntitlement) {
		return ""
	}
	return SeatsOf(&verify.License{Entitlements: verify.NewEntitlements(codes...)})
}

// IsSeatsEntitlement reports whether code is the entitlement that carries a number of seats.
func IsSeatsEntitlement(code string) bool { return strings.HasPrefix(code, policy.SeatsPrefix) }

// seatsFor returns the seats that r gives lic, or "" to leave them. The issuer's number
// may be one of the entitlements that r replaces, and a change of plan must not lift it.
func (r *Record) seatsFor(lic *verify.License) string {
	if r.Seats != "" || r.Entitlements == nil {
		return r.Seats
	}
	return cmp.Or(SeatsAmong(*r.Entitlements), SeatsOf(lic))
}

func checkSeats(text string) error {
	if err := checkText(string(Seats), text, MaxText); err != nil || text == "" {
		return err
	}
	if _, err := policy.ParseSeats(text); err != nil {
		return fmt.Errorf("%s: %w", Seats, err)
	}
	return nil
}

// HasSetSeats reports whether the vendor has ever set r's seats, which earlier releases cannot read.
func (r *Record) HasSetSeats() bool { return r.Seats != "" || r.Stamps[Seats] != 0 }

// format returns the oldest that holds r, so that earlier releases read all that they can honor.
func (r *Record) format() byte {
	if r.HasSetSeats() {
		return seatsFormat
	}
	return format
}

var errOlderNodes = errors.New("some of the fleet's nodes could not read a license that has seats set on it, since they run an older release; upgrade them first")

// checkReadable refuses records that some node of the fleet could not read.
func (f *follower) checkReadable(drafts []draft) error {
	hasSeats := func(d draft) bool { return d.next != nil && d.next.HasSetSeats() }
	if f != nil && f.WithoutSeats() > 0 && slices.ContainsFunc(drafts, hasSeats) {
		return fmt.Errorf("%w; %w", errOlderNodes, ErrRefused)
	}
	return nil
}
