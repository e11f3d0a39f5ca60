package console

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/state/metrics"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

// surveyWait is how long the chart and the health wait for the lists.
const surveyWait = 2 * time.Second

// An overview's size does not grow with the licenses.
type overview struct {
	Now     time.Time        `json:"now"`
	Since   time.Time        `json:"since"`
	Buckets []metrics.Bucket `json:"buckets"`
	// Totals is nil, and the lists are empty, until the first survey has ended.
	Totals   *totals          `json:"totals"`
	Fullest  []topLicense     `json:"nearest_limit"`
	Low      []topLicense     `json:"running_low"`
	Overage  []topLicense     `json:"in_overage"`
	Expiring []topLicense     `json:"nearest_expiry"`
	Status   customers.Status `json:"status"`
	Warnings []string         `json:"warnings,omitempty"`
}

type topLicense struct {
	License string       `json:"license_id"`
	Name    string       `json:"name,omitempty"`
	Email   string       `json:"email,omitempty"`
	State   record.State `json:"state"`
	Meter   string       `json:"meter"`
	Quota   string       `json:"quota,omitempty"`
	Share   float64      `json:"share"`
	// InOverage is set while overage serves the license. Overage is how much it has in the quota's period.
	InOverage bool  `json:"in_overage,omitempty"`
	Overage   int64 `json:"overage,omitempty"`
	// HasCredits is set if Share is of the quota and credits together.
	HasCredits bool      `json:"has_credits,omitempty"`
	Expires    time.Time `json:"expires_at,omitzero"`
	Revoked    bool      `json:"revoked"`
}

// A question is the fields of the actions overview, license, revoke and restore.
type question struct {
	Range   string `json:"range"`
	License string `json:"license_id"`
}

func (c *Console) overview(in *call) error {
	q, err := customers.Decode[question](in.fields)
	if err != nil {
		return err
	}
	n, minutes := int64(60), int64(1)
	switch q.Range {
	case "", "hour":
	case "day":
		n, minutes = 48, 30
	default:
		return badRequest(errors.New("range: choose hour or day"))
	}
	out := overview{Since: c.watch.Since, Fullest: []topLicense{}, Low: []topLicense{}, Overage: []topLicense{}, Expiring: []topLicense{}}
	if err := c.addLists(in.r.Context(), in.service, &out); err != nil {
		out.Warnings = []string{"the totals and lists are out of date: " + err.Error()}
	}
	out.Now = time.Now()
	c.watch.Requests.Sample(out.Now)
	out.Buckets = c.watch.Requests.Buckets(out.Now, n, minutes)
	out.Status = in.service.Status(in.r.Context())
	return answer(in.w, out)
}

func (c *Console) addLists(ctx context.Context, s customers.Service, out *overview) error {
	waiting, cancel := context.WithTimeout(ctx, surveyWait)
	defer cancel()
	latest, scanErr := c.surveys.get(waiting)
	if latest == nil {
		return scanErr
	}
	out.Totals = &latest.totals
	var errs [4]error
	out.Fullest, errs[0] = topList(ctx, s, latest.fullest)
	out.Low, errs[1] = topList(ctx, s, latest.low)
	out.Expiring, errs[2] = topList(ctx, s, latest.soonest)
	out.Overage, errs[3] = topList(ctx, s, latest.overage)
	out.Expiring = slices.DeleteFunc(out.Expiring, func(l topLicense) bool { return l.Expires.IsZero() })
	slices.SortStableFunc(out.Expiring, func(a, b topLicense) int { return a.Expires.Compare(b.Expires) })
	return cmp.Or(scanErr, cmp.Or(errs[:]...))
}

// topList describes the licenses as they are now, however old their ranking is.
func topList(ctx context.Context, s customers.Service, ranks ranking) ([]topLicense, error) {
	ids := make([]string, len(ranks))
	for i, r := range ranks {
		ids[i] = r.id
	}
	list := []topLicense{}
	records, err := s.Handle.Records.GetAll(ctx, ids)
	if err != nil {
		return list, err
	}
	for _, l := range s.Describe(ctx, slices.DeleteFunc(records, func(r *record.Record) bool { return r == nil })) {
		quota, fill := l.FullestQuota()
		top := topLicense{
			License: l.ID, Name: l.Name, Email: l.Email, State: l.State, Revoked: s.Handle.Revoked.Has(l.ID),
			Meter: quota.Meter, Quota: quotaText(quota), Share: fill.Share,
			InOverage: fill.InOverage, Overage: quota.Tally().Overage, HasCredits: quota.Credits > 0 || quota.Tally().FromCredit > 0,
		}
		if l.ExpiresAt != nil {
			top.Expires = *l.ExpiresAt
		}
		list = append(list, top)
	}
	return list, nil
}

// quotaText returns "" for the zero value.
func quotaText(limit customers.Limit) string {
	if limit.Kind == "" {
		return ""
	}
	return policy.Limit{Kind: policy.Quota, Max: limit.Quota().Max, Period: limit.Quota().Period}.String()
}
