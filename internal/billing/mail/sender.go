package mail

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	netmail "net/mail"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/cache"
	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	// requestLifetime is for how long someone who has asked for a link may still want it.
	requestLifetime = 6 * time.Hour
	// quietFor is the least time between two mails of one kind about a license's hourly or daily quotas.
	quietFor = 7 * 24 * time.Hour
	// settleTime is for how long the node that delivers may have older figures than the one that has warned.
	settleTime = time.Minute
)

// An event is a message with its data read. Each kind sets only its own fields.
type event struct {
	notify.Message `json:"-"`

	LicenseIDs   []string `json:"license_ids"`
	Meter        string   `json:"meter"`
	Period       string   `json:"period"`
	Limit        int64    `json:"limit"`
	Used         int64    `json:"used"`
	OverageLimit int64    `json:"overage_limit"`
	Credits      int64    `json:"credits"`
	ResetsAt     date     `json:"resets_at"`
	ExpiresAt    date     `json:"expires_at"`
}

// A date is zero if an event has "" or null.
type date struct{ time.Time }

func (d *date) UnmarshalJSON(text []byte) error {
	if string(text) == `""` {
		return nil
	}
	return d.Time.UnmarshalJSON(text)
}

func (d date) passed() bool { return !d.IsZero() && !d.After(time.Now()) }

func readEvent(m notify.Message) (*event, error) {
	e := &event{Message: m}
	data, err := json.Marshal(m.Data)
	if err != nil || json.Unmarshal(data, e) != nil || !slices.Contains(allEvents, m.Type) {
		return nil, errors.New("the mail is of a kind that this release does not know")
	}
	return e, nil
}

// A sender is the [notify.Sender] of both outboxes.
type sender struct {
	from     netmail.Address
	submit   func(context.Context, envelope) error
	licenses licenses
}

// Send implements [notify.Sender].
func (s *sender) Send(ctx context.Context, m notify.Message) error {
	e, err := readEvent(m)
	switch {
	case err != nil:
		return unwritten(err)
	case slices.Contains(linkEvents, e.Type):
		return s.sendLinks(ctx, e)
	}
	return s.sendWarning(ctx, e)
}

// unwritten is the failure of a mail that has not reached the server, and so says nothing of that.
func unwritten(cause error) error {
	return &notify.Failure{Reason: "a mail cannot be written: " + cause.Error(), Rejected: true}
}

// A linked is a license with a link that has just been made for it.
type linked struct {
	license
	link customers.Link
}

func (s *sender) sendLinks(ctx context.Context, e *event) error {
	ids := e.LicenseIDs
	if e.Type == state.Purchased {
		ids = []string{e.LicenseID()}
	} else if time.Since(e.Timestamp) > requestLifetime {
		return notify.ErrObsolete
	}
	var all []linked
	for _, id := range ids {
		lic, err := s.licenses.describe(ctx, id)
		if err != nil {
			return unwritten(err)
		}
		if lic.Email == "" || lic.page == nil || lic.State == record.Revoked {
			continue
		}
		if all != nil && mailbox(lic.Email) != mailbox(all[0].Email) { // one of them has changed hands since the request
			continue
		}
		link, err := s.licenses.link(ctx, lic)
		if err != nil {
			return unwritten(err)
		}
		all = append(all, linked{lic, link})
	}
	if all == nil {
		return notify.ErrObsolete
	}
	if e.Type == state.Purchased {
		return s.post(ctx, e, all[0].license, purchaseLetter(all[0]))
	}
	return s.post(ctx, e, all[0].license, requestLetter(all))
}

func (s *sender) sendWarning(ctx context.Context, e *event) error {
	if e.ResetsAt.passed() || e.Type == notify.Expiring && e.ExpiresAt.passed() {
		return notify.ErrObsolete
	}
	lic, err := s.licenses.describe(ctx, e.LicenseID())
	if err != nil {
		return unwritten(err)
	}
	if lic.Email == "" || lic.State != record.Active || e.overtaken(lic) {
		return notify.ErrObsolete
	}
	if !e.ofShortQuota() {
		return s.post(ctx, e, lic, warningLetter(e, lic))
	}
	// One node at a time delivers, and a license's mails one by one, so nothing comes between the check and the lock.
	locks, quiet := s.licenses.Locks(), cache.Sum(fmt.Sprintf("mailed1 %s of a short quota of %q", e.Type, lic.ID))
	taken, err := locks.Locked(ctx, []cache.Digest{quiet})
	if err != nil {
		return unwritten(err)
	}
	if taken[0] {
		return notify.ErrObsolete
	}
	if err := s.post(ctx, e, lic, warningLetter(e, lic)); err != nil {
		return err
	}
	_, _ = locks.TryLock(context.WithoutCancel(ctx), quiet, quietFor) // an error would only have this mail sent again
	return nil
}

func (e *event) ofShortQuota() bool {
	return e.Period == policy.Hour.String() || e.Period == policy.Day.String()
}

// overtaken reports whether the customer has raised the limit, or bought credits, while a warning has waited.
func (e *event) overtaken(lic license) bool {
	if time.Since(e.Timestamp) < settleTime || lic.LimitsUnknown || e.Type == notify.Expiring {
		return false
	}
	if e.Type == state.CreditsLow || e.Type == state.CreditsSpent {
		return slices.ContainsFunc(lic.Limits, func(l customers.Limit) bool { return l.Meter == e.Meter && l.Credits > e.Credits })
	}
	return e.quotaOf(lic) == nil
}

// quotaOf returns the quota that the event is about, or nil if the license is not known to have it.
func (e *event) quotaOf(lic license) *customers.Limit {
	for i, l := range lic.Limits {
		if limit, _ := l.Limit.Int64(); l.Kind == policy.Quota && l.Meter == e.Meter && l.Period == e.Period && limit == e.Limit {
			return &lic.Limits[i]
		}
	}
	return nil
}

func (s *sender) post(ctx context.Context, e *event, to license, l letter) error {
	vendor := s.from.Name
	if to.page != nil {
		vendor = cmp.Or(to.page.Vendor, vendor)
	}
	from := netmail.Address{Name: cmp.Or(s.from.Name, vendor), Address: s.from.Address}
	written, err := newEnvelope(from, to.Email, e.ID, e.Timestamp, l.signed(cmp.Or(vendor, domainOf(from.Address))))
	if err != nil {
		return &notify.Failure{Reason: err.Error(), Rejected: true, Permanent: true}
	}
	return s.submit(ctx, written)
}
