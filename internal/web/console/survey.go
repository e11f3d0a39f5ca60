package console

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/policy"
)

const (
	// listed is the length of each list of licenses.
	listed = 10
	// lowFrom is the share of a quota from which a license is running low.
	lowFrom = 0.8
	// expiringWithin is how soon a license expires to count as expiring.
	expiringWithin = 30 * 24 * time.Hour
	// expiredListed is how long a license stays listed after its expiry.
	expiredListed = 7 * 24 * time.Hour
	// manyLicenses is the number past which shares below lowFrom are not ranked,
	// since that would hold every license's usage in memory.
	manyLicenses = 100_000
	// sightingsStored bounds the wait for the records of licenses that have only just been seen.
	sightingsStored = 5000
)

// A survey is what one read of all records and all usage tells. Its lists have only
// ids, so it holds no name that has been forgotten since.
type survey struct {
	totals                         totals
	fullest, low, overage, soonest ranking
}

type totals struct {
	At       time.Time `json:"at"`
	Licenses int       `json:"licenses"`
	// These count the licenses with usage in the current hour, day and month, in UTC.
	ActiveThisHour  int `json:"active_this_hour"`
	ActiveToday     int `json:"active_today"`
	ActiveThisMonth int `json:"active_this_month"`
	// These count only licenses whose state is active.
	OutOfQuota int `json:"out_of_quota"`
	InOverage  int `json:"in_overage"`
	RunningLow int `json:"running_low"`
	Expiring   int `json:"expiring"`
}

func takeSurvey(ctx context.Context, s customers.Service, now time.Time) (*survey, error) {
	records := s.Handle.Records
	_ = records.Flush(ctx, sightingsStored) // the background job reports a store that fails
	count := 0
	err := records.Summaries("", func(*record.Summary) bool {
		count++
		return count <= manyLicenses
	})
	if err != nil {
		return nil, err
	}
	least := 0.0
	if count > manyLicenses {
		least = lowFrom
	}
	shares, err := s.Shares(ctx, least)
	if err != nil {
		return nil, err
	}
	out := &survey{totals: totals{
		At: now, ActiveThisHour: shares.Active[policy.Hour], ActiveToday: shares.Active[policy.Day], ActiveThisMonth: shares.Active[policy.Month],
	}}
	err = records.Summaries("", func(summary *record.Summary) bool {
		fill, _ := shares.Of(summary)
		active := summary.State(now.Unix()) == record.Active && s.Handle.Revoked.Status(summary.ID) == revocation.Active
		out.add(summary, active, fill)
		return ctx.Err() == nil
	})
	return out, cmp.Or(err, ctx.Err())
}

func (s *survey) add(summary *record.Summary, active bool, fill customers.Fill) {
	now, share := s.totals.At.Unix(), fill.Share
	s.totals.Licenses++
	switch {
	case active && fill.InOverage:
		s.totals.InOverage++
		s.overage.offer(summary.ID, -share)
	case active && fill.UsedUp():
		s.totals.OutOfQuota++
		s.fullest.offer(summary.ID, math.Inf(-1)) // ahead of those that are denied anyway
	case active && share >= lowFrom:
		s.totals.RunningLow++
		s.low.offer(summary.ID, -share)
		fallthrough
	case share > 0:
		s.fullest.offer(summary.ID, -share)
	}
	if active && summary.ExpiresWithin(expiringWithin, now) {
		s.totals.Expiring++
	}
	if summary.Expires > s.totals.At.Add(-expiredListed).Unix() {
		s.soonest.offer(summary.ID, math.Abs(float64(summary.Expires-now)))
	}
}

// A ranking keeps the licenses of lowest rank, in order. Of equals it keeps the first.
type ranking []ranked

type ranked struct {
	id   string
	rank float64
}

func (r *ranking) offer(id string, rank float64) {
	at := len(*r)
	for at > 0 && rank < (*r)[at-1].rank {
		at--
	}
	if at < listed {
		*r = slices.Insert(*r, at, ranked{strings.Clone(id), rank})
		*r = (*r)[:min(len(*r), listed)]
	}
}

const (
	// A survey is kept for restFactor times as long as it took, and at least for
	// minSurveyLife. So surveys take a bounded share of one core at any size.
	restFactor    = 20
	minSurveyLife = 3 * time.Second
)

// A surveyCache lets one scan serve all callers. It is safe for concurrent use.
type surveyCache struct {
	scan func() (*survey, error)

	mu sync.Mutex
	// latest outlasts a scan that fails with err.
	latest     *survey
	err        error
	freshUntil time.Time
	// done is closed at the end of the scan under way, and is nil if there is none.
	done chan struct{}
}

// get starts a scan if the latest survey is old, and waits for it until ctx ends.
// It then returns the latest, which is nil until a scan has succeeded.
func (c *surveyCache) get(ctx context.Context) (*survey, error) {
	if done := c.refresh(); done != nil {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latest, c.err
}

func (c *surveyCache) refresh() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if began := time.Now(); c.done == nil && !began.Before(c.freshUntil) {
		c.done = make(chan struct{})
		go c.run(began)
	}
	return c.done
}

func (c *surveyCache) run(began time.Time) {
	result, err := c.scan()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.err = err
	if err == nil {
		c.latest = result
	}
	now := time.Now()
	c.freshUntil = now.Add(max(minSurveyLife, restFactor*now.Sub(began)))
	close(c.done)
	c.done = nil
}
