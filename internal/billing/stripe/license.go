package stripe

import (
	"cmp"
	"context"
	"net/mail"
	"strings"
	"time"
	"unicode"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/stripe/stripeapi"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

// billingOf returns a copy, which is zero if r is nil or has none.
func billingOf(r *record.Record) record.Billing {
	if r == nil {
		return record.Billing{}
	}
	return *cmp.Or(r.Billing, &record.Billing{})
}

// store lets change replace a license's billing, and returns the record. It makes the
// license, for buyer, if there is none. change may run more than once.
func (s *Service) store(ctx context.Context, h *state.Handle, id string, buyer stripeapi.Contact, change func(*record.Billing) error) (*record.Record, error) {
	if err := ctx.Err(); err != nil { // the lock may have passed on
		return nil, err
	}
	changes, err := h.Records.Update(ctx, Origin, record.Edit{ID: id, Apply: func(r *record.Record) error {
		b := billingOf(r)
		if err := change(&b); err != nil {
			return err
		}
		if r.Product == "" {
			r.MoveToRegistry(s.config.Product, s.config.Now().UTC().Truncate(time.Microsecond))
			r.Email, r.Name = cmp.Or(r.Email, emailOf(buyer)), cmp.Or(r.Name, nameOf(buyer))
		}
		r.Billing = &b
		return nil
	}})
	if err != nil {
		return nil, err
	}
	c := changes[0]
	if !c.Created() && c.After.CycleDay == 0 && billingOf(c.Before).CycleDay != c.After.Billing.CycleDay {
		s.warnOf(id, s.customers(h).MoveCycle(ctx, c.After))
	}
	return c.After, nil
}

func (s *Service) warnOf(licenseID string, warnings []string) {
	for _, warning := range warnings {
		s.config.Log.Warn(warning, zap.String("license_id", licenseID))
	}
}

// welcome mails the buyer of a new license its link, which is sent only once.
func (s *Service) welcome(h *state.Handle, r *record.Record) error {
	if r == nil || !s.isNews(r.Created) {
		return nil
	}
	return h.MailPurchase(r.ID)
}

func (s *Service) isNews(at time.Time) bool { return s.config.Now().Sub(at) < newsFor }

// emailOf returns "" for an address that a record does not take, since nothing that a buyer types may cost them the license.
func emailOf(buyer stripeapi.Contact) string {
	address := strings.TrimSpace(buyer.Email)
	parsed, err := mail.ParseAddress(address)
	if err != nil || parsed.Address != address || len(address) > record.MaxName || strings.ContainsFunc(address, unicode.IsControl) {
		return ""
	}
	return address
}

// nameOf returns as much of the name as a record takes.
func nameOf(buyer stripeapi.Contact) string {
	name := strings.Join(strings.FieldsFunc(buyer.Name, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }), " ")
	return strings.ToValidUTF8(name[:min(len(name), record.MaxName)], "")
}

// findBilled returns this product's licenses whose summary has line, and word after it.
func (s *Service) findBilled(h *state.Handle, line, word string) (ids []string, err error) {
	word = record.Fold(word)
	err = h.Records.Summaries("", func(summary *record.Summary) bool {
		if _, rest, billed := strings.Cut(summary.Text, line); billed && strings.Contains(rest, word) && productID(summary.Product) == s.productID {
			ids = append(ids, strings.Clone(summary.ID))
		}
		return true
	})
	return ids, err
}
