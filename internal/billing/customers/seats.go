package customers

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/store/seats"
	"github.com/tollgate-gateway/tollgate/policy"
	"github.com/tollgate-gateway/tollgate/verify"
)

// SeatUse is a license's number of seats, and how many of them are in use.
type SeatUse struct {
	// Limit is nil if the license names no number, or one that cannot be read.
	Limit *int `json:"limit"`
	// Used is nil if no block counts the license's seats, or if they cannot be read.
	Used *int `json:"used"`
	// Unreadable is set if what the license gives as its seats is no number.
	Unreadable bool `json:"unreadable,omitempty"`
}

// describeSeats fills in d's seats, and warns of those that have no effect.
func (s Service) describeSeats(ctx context.Context, d *Details, r *record.Record, terms *effective) {
	d.Warnings = append(d.Warnings, seatWarnings(r, terms)...)
	if !terms.countsSeats {
		if d.SeatLimit != nil {
			d.Seats = &SeatUse{Limit: d.SeatLimit}
		}
		return
	}
	_, err := policy.Seats(r.License())
	d.Seats = &SeatUse{Limit: d.SeatLimit, Unreadable: err != nil}
	held, err := s.Handle.Seats(ctx, r.ID)
	if err != nil {
		d.Warnings = append(d.Warnings, seatsUnreadable(err).Error())
		return
	}
	d.Seats.Used = new(len(held))
}

func seatWarnings(r *record.Record, terms *effective) (warnings []string) {
	switch n, err := policy.Seats(r.License()); {
	case err != nil && terms.countsSeats:
		warnings = append(warnings, "requests are denied where seats are counted, since "+err.Error())
	case err == nil && n != policy.Unlimited && terms.accepted && !terms.countsSeats:
		warnings = append(warnings, "the number of seats has no effect, since no license block for this license counts seats")
	}
	if r.Entitlements != nil && r.Seats != "" {
		if among := record.SeatsAmong(*r.Entitlements); among != "" && among != record.SeatsOf(r.License()) {
			warnings = append(warnings, "the seats= among its entitlements has no effect, since seats are set on the license")
		}
	}
	return warnings
}

func seatsUnreadable(err error) error { return fmt.Errorf("the seats in use cannot be read: %w", err) }

// A SeatList is who holds a license's seats.
type SeatList struct {
	LicenseID string `json:"license_id"`
	// Limit is as in [SeatUse].
	Limit *int `json:"limit"`
	// Seats is oldest first. Each User is a customer's text.
	Seats    []seats.Seat `json:"seats"`
	Warnings []string     `json:"warnings,omitempty"`
}

// Seats returns a license's seats that are in use.
func (s Service) Seats(ctx context.Context, in Ref) (SeatList, error) {
	r, err := s.find(ctx, in, false)
	if err != nil {
		return SeatList{}, err
	}
	held, err := s.Handle.Seats(ctx, r.ID)
	if err != nil {
		return SeatList{}, seatsUnreadable(err)
	}
	lic := r.License()
	return SeatList{LicenseID: r.ID, Limit: seatLimit(lic), Seats: held, Warnings: seatWarnings(r, s.effective(lic))}, nil
}

// seatLimit returns nil unless lic has a number of seats.
func seatLimit(lic *verify.License) *int {
	if n, err := policy.Seats(lic); err == nil && n != policy.Unlimited {
		return &n
	}
	return nil
}

// SeatLimitText returns the number of seats for a table's cell, which is "" if there is none.
func (l *License) SeatLimitText() string {
	if l.SeatLimit == nil {
		return ""
	}
	return strconv.Itoa(*l.SeatLimit)
}

// A SeatRef names one of a license's seats.
type SeatRef struct {
	Ref
	SeatID string `json:"seat_id"`
}

// FreeSeat frees a seat for another user, and returns it with its license's whole id.
func (s Service) FreeSeat(ctx context.Context, in SeatRef) (SeatRef, error) {
	seatID := strings.ToLower(strings.TrimSpace(in.SeatID))
	if seatID == "" {
		return SeatRef{}, invalid("seat_id: name the seat to free")
	}
	r, err := s.find(ctx, in.Ref, false)
	if err != nil {
		return SeatRef{}, err
	}
	// A caller that leaves must not part a change from its entry in the audit log.
	switch found, err := s.Handle.FreeSeat(context.WithoutCancel(ctx), s.Origin, r.ID, seatID); {
	case err != nil:
		return SeatRef{}, fmt.Errorf("the seat may still be in use, since the store has not confirmed the change: %w", err)
	case !found:
		return SeatRef{}, notFound("the license has no seat in use with that id; list its seats for their ids")
	}
	return SeatRef{Ref{r.ID}, seatID}, nil
}

// freeAllSeats returns how many it has freed.
func (s Service) freeAllSeats(ctx context.Context, licenseID string) (int, error) {
	freed, err := s.Handle.SeatTable().Clear(ctx, licenseID)
	if err != nil {
		return 0, seatsUnreadable(err)
	}
	if freed > 0 {
		s.Handle.Audit(audit.Entry{Kind: audit.SeatFree, License: licenseID, Origin: s.Origin, Detail: "all"})
	}
	return freed, nil
}
