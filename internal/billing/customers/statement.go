package customers

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/meter"
	"github.com/tollgate-gateway/tollgate/internal/meter/ledger"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A Balance says what has become of some credits. Granted is the sum of the others.
type Balance struct {
	Granted   int64 `json:"granted"`
	Spent     int64 `json:"spent"`
	Expired   int64 `json:"expired"`
	Withdrawn int64 `json:"withdrawn"`
	Left      int64 `json:"left"`
}

func (b *Balance) add(other ledger.Balance) {
	b.Granted += other.Granted
	b.Spent += other.Spent
	b.Expired += other.Expired
	b.Withdrawn += other.Withdrawn
	b.Left += other.Left
}

// A Grant is one line of a [Statement].
type Grant struct {
	Ref         string     `json:"ref"`
	Meter       string     `json:"meter"`
	AddedAt     time.Time  `json:"added_at"`
	ExpiresAt   *time.Time `json:"expires_at"`
	WithdrawnAt *time.Time `json:"withdrawn_at"`
	Balance
}

// A Statement is a license's credits on all meters.
type Statement struct {
	LicenseID string `json:"license_id"`
	// Credits is what is left.
	Credits int64 `json:"credits"`
	// Balance is the sum of Earlier and those of Grants.
	Balance
	// Grants are oldest first.
	Grants []Grant `json:"grants"`
	// Earlier sums the finished grants that are no longer listed.
	Earlier  Balance  `json:"earlier,omitzero"`
	Warnings []string `json:"warnings,omitempty"`
}

// Statement returns a license's credits.
func (s Service) Statement(ctx context.Context, in Ref) (Statement, error) {
	r, err := s.find(ctx, in, false)
	if err != nil {
		return Statement{}, err
	}
	out, err := s.statement(ctx, r)
	if err != nil {
		return Statement{}, err
	}
	terms := s.effective(r.License())
	for _, g := range out.Grants {
		if warning := terms.unspendable(g.Meter); g.Left > 0 && warning != "" && !slices.Contains(out.Warnings, warning) {
			out.Warnings = append(out.Warnings, warning)
		}
	}
	return out, nil
}

// statement goes by the license's rows, so it includes a meter that no block has any longer.
func (s Service) statement(ctx context.Context, r *record.Record) (Statement, error) {
	var meters []string
	err := s.Handle.Ledger().Scan(ctx, r.ID, ledger.NoPast, func(key ledger.Key, _ []byte, _ []ledger.Past) error {
		meters = append(meters, key.Meter)
		return nil
	})
	if err != nil {
		return Statement{}, fmt.Errorf("credits cannot be read: %w", err)
	}
	out := Statement{LicenseID: r.ID, Grants: []Grant{}}
	lic := r.License()
	for _, name := range meters {
		snapshot, err := s.snapshot(ctx, r, lic, meterLimits{meter: name})
		if err != nil {
			return Statement{}, fmt.Errorf("credits cannot be read: %w", err)
		}
		credits := snapshot.Credits
		out.add(credits.Balance)
		out.Earlier.add(credits.Earlier)
		for _, g := range credits.Grants {
			out.Grants = append(out.Grants, Grant{g.Ref, name, g.AddedAt, timeOrNil(g.ExpiresAt), timeOrNil(g.WithdrawnAt), Balance(g.Balance)})
		}
	}
	slices.SortStableFunc(out.Grants, func(a, b Grant) int { return a.AddedAt.Compare(b.AddedAt) })
	for i := range out.Grants {
		out.Grants[i].AddedAt = out.Grants[i].AddedAt.Truncate(time.Second)
	}
	out.Credits = out.Left
	return out, nil
}

// grant returns nil if there is none with that ref.
func (s *Statement) grant(ref string) *Grant {
	if i := slices.IndexFunc(s.Grants, func(g Grant) bool { return g.Ref == ref }); i >= 0 {
		return &s.Grants[i]
	}
	return nil
}

// snapshot reads the usage of r, whose license is lic, on one meter.
func (s Service) snapshot(ctx context.Context, r *record.Record, lic *verify.License, m meterLimits) (meter.Snapshot, error) {
	return s.Handle.Meter().Snapshot(ctx, meter.Request{
		Key: ledger.Key{License: r.ID, Meter: m.meter}, IssuedAt: lic.IssuedAt, CycleDay: r.CycleDayFor(lic), Limits: m.limits,
	})
}
