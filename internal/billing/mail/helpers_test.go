package mail

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"mime/quotedprintable"
	netmail "net/mail"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/billing/customers"
	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/store"
	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
	"github.com/tollgate-gateway/tollgate/internal/store/record"
)

const day = 24 * time.Hour

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// pass moves the clock of a synctest bubble.
func pass(span time.Duration) {
	time.Sleep(span)
	synctest.Wait()
}

// A shop implements [licenses] over a real store, and keeps the mails that its sender writes.
type shop struct {
	t      testing.TB
	db     *bolt.DB
	store  *record.Store
	page   *gate.Account
	limits []customers.Limit
	barred map[string]bool
	// scanTime is what each read of the summaries takes.
	scanTime          time.Duration
	scans, lockChecks atomic.Int64

	from    netmail.Address
	refusal error
	links   int
	sent    []sentMail
}

type sentMail struct {
	to, subject, text string
	header            netmail.Header
}

func newShop(t testing.TB) *shop {
	s := &shop{
		t: t, db: must(bolt.Open(t.TempDir())), barred: map[string]bool{},
		page: &gate.Account{URL: "https://api.example.com/account", Vendor: "Acme"}, from: netmail.Address{Address: "billing@example.com"},
	}
	t.Cleanup(func() { _ = s.db.Close() })
	s.store = record.Open(record.Config{
		Local: s.db.Local(record.Collection), Activity: s.db.Local(record.ActivityCollection), Log: zap.NewNop, OnChange: func([]record.Change, string) {},
	})
	return s
}

func (s *shop) edit(id string, change func(*record.Record)) {
	must(s.store.Update(s.t.Context(), "test", record.Edit{ID: id, Apply: func(r *record.Record) error {
		r.Product = "demo"
		change(r)
		return nil
	}}))
}

func (s *shop) sell(id, address string) { s.edit(id, func(r *record.Record) { r.Email = address }) }

func (s *shop) describe(ctx context.Context, id string) (license, error) {
	r, err := s.store.Get(ctx, id)
	if r == nil {
		return license{}, err
	}
	summary := r.Summary()
	lic := customers.License{ID: id, Email: r.Email, Name: r.Name, Labels: r.Labels, Plan: "pro", State: summary.State(time.Now().Unix()), Limits: s.limits}
	if s.barred[id] {
		lic.State = record.Revoked
	}
	return license{lic, s.page}, nil
}

func (s *shop) link(_ context.Context, lic license) (customers.Link, error) {
	s.links++
	return customers.Link{URL: fmt.Sprintf("%s?link=%s-%d", s.page.URL, lic.ID, s.links), ExpiresAt: time.Now().Add(day)}, nil
}

func (s *shop) summaries(cursor string, visit func(*record.Summary) bool) error {
	s.scans.Add(1)
	time.Sleep(s.scanTime)
	return s.store.Summaries(cursor, visit)
}

func (s *shop) records(ctx context.Context, ids []string) ([]*record.Record, error) {
	return s.store.GetAll(ctx, ids)
}

func (s *shop) revoked(id string) bool { return s.barred[id] }
func (s *shop) Secret() []byte         { return []byte("secret") }

func (s *shop) Locks() store.Locks {
	s.lockChecks.Add(1)
	return s.db
}

// message returns an event that has just been queued. fields is the inside of a JSON object.
func message(event, licenseID, fields string) notify.Message {
	m := notify.Message{ID: "msg_1", Payload: notify.Payload{Type: event, Timestamp: time.Now()}}
	if err := json.Unmarshal([]byte("{"+fields+"}"), &m.Data); err != nil {
		panic(err)
	}
	m.Data["license_id"] = must(json.Marshal(licenseID))
	return m
}

func (s *shop) send(m notify.Message) error {
	return (&sender{from: s.from, submit: s.submit, licenses: s}).Send(s.t.Context(), m)
}

// mail returns what is sent for m.
func (s *shop) mail(m notify.Message) sentMail {
	s.t.Helper()
	if err := s.send(m); err != nil {
		s.t.Fatal(err)
	}
	return s.sent[len(s.sent)-1]
}

func (s *shop) submit(_ context.Context, e envelope) error {
	if s.refusal != nil {
		return s.refusal
	}
	parsed := must(netmail.ReadMessage(bytes.NewReader(e.message)))
	s.sent = append(s.sent, sentMail{
		to: e.to, header: parsed.Header, subject: must(new(mime.WordDecoder).DecodeHeader(parsed.Header.Get("Subject"))),
		text: strings.ReplaceAll(string(must(io.ReadAll(quotedprintable.NewReader(parsed.Body)))), "\r\n", "\n"),
	})
	return nil
}

func (m sentMail) says(t *testing.T, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(m.text, text) {
			t.Errorf("%q is not in:\n%s", text, m.text)
		}
	}
}
