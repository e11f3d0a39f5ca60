package customers

import (
	"cmp"
	"context"
	"encoding/base64"
	"math"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tollgate-gateway/tollgate/internal/store/record"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
	"github.com/tollgate-gateway/tollgate/verify"
)

// The sizes of a page.
const (
	DefaultPage = 50
	MaxPage     = 1000
)

// A Query chooses one page of the licenses, newest first. All of its filters hold.
type Query struct {
	// Find is a key, a key's id, or words that are each part of the id, the
	// email address, the name or a label.
	Find string `json:"find,omitempty"`
	// Email is a whole address, in any case.
	Email string       `json:"email,omitempty"`
	State record.State `json:"state,omitempty"`
	Plan  string       `json:"plan,omitempty"`
	// Expiring is a span such as "30d", or a date, by which a license that is not yet expired will be.
	Expiring string `json:"expiring,omitempty"`
	// UsedOver is the percent of some quota, with the credits behind it, that a license has used at least. It takes a read of all usage.
	UsedOver *float64 `json:"used_over,omitempty"`

	// Cursor is the last page's NextCursor.
	Cursor string `json:"cursor,omitempty"`
	Limit  int    `json:"limit,omitempty"`
	// Count asks for [Page.Totals].
	Count bool `json:"count,omitempty"`
}

// A Page is part of the list.
type Page struct {
	Licenses []License `json:"licenses"`
	// NextCursor is nil on the last page.
	NextCursor *string `json:"next_cursor"`
	// Totals counts, on all pages, the licenses that pass every filter other than State.
	Totals map[record.State]int `json:"totals,omitempty"`
}

// States lists them in the order in which they are shown.
var States = []record.State{record.Active, record.Expired, record.Suspended, record.Revoked}

// flushedForReading bounds the wait of a caller for what requests have just shown.
const flushedForReading = 5000

// flush leaves it to the background job to report a store that fails.
func (s Service) flush(ctx context.Context) { _ = s.Handle.Records.Flush(ctx, flushedForReading) }

// List returns a page of the licenses that have a record.
func (s Service) List(ctx context.Context, q Query) (Page, error) {
	cursor, err := base64.RawURLEncoding.DecodeString(q.Cursor)
	switch {
	case err != nil:
		return Page{}, invalid("cursor: give the last page's next_cursor as it came")
	case q.Limit < 0 || q.Limit > MaxPage:
		return Page{}, invalid("limit: a page has from 1 to %d licenses", MaxPage)
	case q.Email != "" && !strings.Contains(q.Email, "@"):
		return Page{}, invalid("email: give a whole address, such as name@example.com")
	case q.State != "" && !slices.Contains(States, q.State):
		return Page{}, invalid("state: choose active, expired, suspended or revoked")
	}
	s.flush(ctx)
	now := time.Now()
	f, err := s.newFilter(ctx, q, now)
	if err != nil {
		return Page{}, err
	}
	p := pager{service: s, query: q, filter: f, after: string(cursor), now: now.Unix()}
	if f.only != nil {
		p.visit(new(f.only.Summary()))
		return p.page(ctx, []*record.Record{f.only}[:len(p.ids)])
	}
	from := p.after
	if q.Count {
		from = ""
	}
	if err := s.Handle.Records.Summaries(from, p.visit); err != nil {
		return Page{}, err
	}
	records, err := s.Handle.Records.GetAll(ctx, p.ids)
	if err != nil {
		return Page{}, err
	}
	return p.page(ctx, records)
}

// A pager collects one page from the summaries.
type pager struct {
	service Service
	query   Query
	filter  *filter
	after   string
	now     int64

	ids    []string
	last   string
	more   bool
	totals [4]int // as in States
}

func (p *pager) visit(summary *record.Summary) (goOn bool) {
	if !p.filter.passes(summary) {
		return true
	}
	state := p.service.state(summary, p.now)
	p.totals[slices.Index(States, state)]++
	switch {
	case p.more, p.query.State != "" && state != p.query.State, summary.Cursor <= p.after:
	case len(p.ids) == cmp.Or(p.query.Limit, DefaultPage):
		p.more = true
	default:
		p.ids, p.last = append(p.ids, strings.Clone(summary.ID)), strings.Clone(summary.Cursor)
	}
	return !p.more || p.query.Count
}

func (p *pager) page(ctx context.Context, records []*record.Record) (Page, error) {
	page := Page{Licenses: p.service.Describe(ctx, records)}
	if p.more {
		page.NextCursor = new(base64.RawURLEncoding.EncodeToString([]byte(p.last)))
	}
	if p.query.Count {
		page.Totals = map[record.State]int{}
		for i, state := range States {
			page.Totals[state] = p.totals[i]
		}
	}
	return page, ctx.Err()
}

// readsAtOnce is how many licenses' usage a page reads together. In a fleet each is a
// round trip, and most connections to Redis must stay free for requests.
const readsAtOnce = 8

// Describe returns records as lines of the list.
func (s Service) Describe(ctx context.Context, records []*record.Record) []License {
	activities, err := s.Handle.Records.Activities(ctx, record.IDs(records))
	licenses, now := make([]License, len(records)), time.Now()
	var reads errgroup.Group
	reads.SetLimit(readsAtOnce)
	for i, r := range records {
		reads.Go(func() error {
			licenses[i], _ = s.describe(ctx, r, s.effective(r.License()), &activities[i], now)
			licenses[i].noteActivity(err)
			return nil
		})
	}
	_ = reads.Wait() // each line has its own warnings
	return licenses
}

// A filter is a query's, other than that by state.
type filter struct {
	// only is set if the query's text is a key, or a key's id.
	only  *record.Record
	words []string
	// emailLine is how a summary's text must start.
	emailLine string
	plan      string
	// A license must expire after now and by expiresBy, if that is not 0.
	now, expiresBy int64
	usedOver       float64
	shares         *Shares
	terms          *termsMemo
}

// maxFind bounds a search that is not for a key, in bytes.
const maxFind = 500

func (s Service) newFilter(ctx context.Context, q Query, now time.Time) (f *filter, err error) {
	f = &filter{plan: q.Plan, now: now.Unix(), terms: s.newTermsMemo()}
	find := strings.TrimSpace(q.Find)
	switch keyID := strings.ToLower(Unwrap(find)); {
	case len(find) > verify.MaxKeySize:
		return nil, invalid("find: it is longer than any key")
	case record.IsKeyID(keyID):
		f.only, _ = s.byKeyID(ctx, keyID)
	default:
		f.only, _ = s.byPastedKey(ctx, find)
	}
	if f.only == nil {
		f.words = searchWords(find)
	}
	if q.Email != "" {
		f.emailLine = record.Fold(strings.TrimSpace(q.Email)) + "\n"
	}
	if q.Expiring != "" {
		by, err := when.Expiry(q.Expiring, now)
		if err != nil {
			return nil, invalid("expiring: %w", err)
		} else if by.IsZero() {
			return nil, invalid("expiring: give a span such as 30d, or a date")
		}
		f.expiresBy = by.Unix()
	}
	if q.UsedOver != nil {
		if f.usedOver = *q.UsedOver / 100; f.usedOver < 0 || math.IsNaN(f.usedOver) {
			return nil, invalid("used_over: give a percent, such as 80")
		}
		f.shares, err = s.Shares(ctx, f.usedOver)
	}
	return f, err
}

func (f *filter) passes(s *record.Summary) bool {
	if !strings.HasPrefix(s.Text, f.emailLine) {
		return false
	}
	for _, word := range f.words {
		if !strings.Contains(s.Text, word) && !strings.Contains(s.ID, word) {
			return false
		}
	}
	if f.expiresBy != 0 && (s.Expires <= f.now || s.Expires > f.expiresBy) || f.plan != "" && f.terms.of(s).plan != f.plan {
		return false
	}
	if f.shares == nil {
		return true
	}
	fill, hasQuota := f.shares.Of(s)
	return hasQuota && fill.Share >= f.usedOver
}

// A termsMemo works out the plan and the quotas once for all summaries that agree in what those depend on.
type termsMemo struct {
	service Service
	known   map[termsKey]*effective
}

type termsKey struct{ source, product, entitlements, quota string }

const maxMemos = 10_000

func (s Service) newTermsMemo() *termsMemo { return &termsMemo{s, map[termsKey]*effective{}} }

func (m *termsMemo) of(s *record.Summary) *effective {
	if e := m.known[termsKey{s.Source, s.Product, s.Entitlements, s.Quota}]; e != nil {
		return e
	}
	key := termsKey{strings.Clone(s.Source), strings.Clone(s.Product), strings.Clone(s.Entitlements), strings.Clone(s.Quota)}
	codes := strings.Split(key.entitlements, ",")
	for i, code := range codes {
		codes[i], _ = url.PathUnescape(code) // it was escaped here
	}
	e := m.service.effective(&verify.License{
		Source: key.source, Product: key.product, Entitlements: verify.NewEntitlements(codes...), Limits: &verify.Limits{Quota: key.quota},
	})
	if len(m.known) < maxMemos {
		m.known[key] = e
	}
	return e
}
