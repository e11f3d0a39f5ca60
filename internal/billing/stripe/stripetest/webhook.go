package stripetest

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"time"
)

// An Endpoint receives webhooks, at a URL or in a handler.
type Endpoint struct {
	// URL is that of a program. Its signatures have the real time, wherever the server's clock is.
	URL string
	// Handler is called in this process. Its signatures have the server's time.
	Handler http.Handler
	// Secret defaults to [Secret]. A RolledSecret signs alongside it.
	Secret, RolledSecret string
	// Types are the events that it wants. Default: all.
	Types []string
	// PreBasil gives the bodies the form of a version before 2025-03-31.basil.
	PreBasil bool
	// Thin makes it a destination of thin events, such as a meter's errors. It
	// then gets no others, and other endpoints never get those.
	Thin bool
}

// AddEndpoint has each event from now on queued for the endpoint.
func (s *Server) AddEndpoint(e Endpoint) {
	defer s.lock()()
	s.require((e.URL == "") != (e.Handler == nil), "an endpoint needs a URL or a handler")
	s.endpoints = append(s.endpoints, &e)
}

type delivery struct {
	event      *Event
	to         *Endpoint
	firstTried time.Time
}

// An Attempt is one request to an endpoint.
type Attempt struct {
	Event *Event
	// Status is zero if no reply came. Body then has the error.
	Status int
	Body   string
}

// OK reports whether the endpoint has acknowledged the event.
func (a Attempt) OK() bool { return a.Status/100 == 2 }

func (a Attempt) String() string {
	return fmt.Sprintf("%s %s: %d %s", a.Event.Type, a.Event.ID, a.Status, a.Body)
}

// Disorder is how webhooks go astray. The zero value sends each once, in order.
type Disorder struct {
	// Rand makes the choices. Default: a fixed seed.
	Rand *rand.Rand
	// Shuffle sends them in any order, and Reverse the newest first.
	Shuffle, Reverse bool
	// Repeat, Delay and Lose are the chances, from 0 to 1, that a webhook is sent
	// twice, stays in the queue for the next call, or is never sent.
	Repeat, Delay, Lose float64
	// Concurrency is how many are in flight at once. Default: 1.
	Concurrency int
}

// Deliver sends the queued webhooks in order. One that gets no 2xx stays in the
// queue for the next call, until three days after its first attempt.
func (s *Server) Deliver() []Attempt { return s.DeliverWith(Disorder{}) }

// MustDeliver is [Server.Deliver], and fails the test unless all are acknowledged.
func (s *Server) MustDeliver() {
	s.t.Helper()
	for _, a := range s.Deliver() {
		s.require(a.OK(), "a webhook was not acknowledged: %s", a)
	}
}

// LoseWebhooks empties the queue. The events can still be listed.
func (s *Server) LoseWebhooks() { s.DeliverWith(Disorder{Lose: 1}) }

// Queued returns the number of webhooks that wait.
func (s *Server) Queued() int {
	defer s.lock()()
	return len(s.queue)
}

// DeliverWith is [Server.Deliver] with disorder.
func (s *Server) DeliverWith(d Disorder) []Attempt {
	batch := s.takeBatch(d)
	attempts := make([]Attempt, len(batch))
	slots := make(chan struct{}, max(d.Concurrency, 1))
	var sending sync.WaitGroup
	for i, next := range batch {
		slots <- struct{}{}
		sending.Go(func() {
			attempts[i] = s.Send(*next.to, next.event)
			<-slots
		})
	}
	sending.Wait()

	defer s.lock()()
	var failed []*delivery
	for i, sent := range batch {
		if !attempts[i].OK() && !slices.Contains(failed, sent) {
			failed = append(failed, sent)
		}
	}
	s.queue = append(failed, s.queue...)
	return attempts
}

func (s *Server) takeBatch(d Disorder) []*delivery {
	defer s.lock()()
	random := d.Rand
	if random == nil {
		random = rand.New(rand.NewPCG(1, 1))
	}
	var batch, delayed []*delivery
	for _, next := range s.queue {
		switch {
		case !next.firstTried.IsZero() && s.now.Sub(next.firstTried) > 3*Day:
		case random.Float64() < d.Lose:
		case random.Float64() < d.Delay:
			delayed = append(delayed, next)
		default:
			next.firstTried = cmp.Or(next.firstTried, s.now)
			batch = append(batch, next)
			if random.Float64() < d.Repeat {
				batch = append(batch, next)
			}
		}
	}
	s.queue = delayed
	if d.Reverse {
		slices.Reverse(batch)
	}
	if d.Shuffle {
		random.Shuffle(len(batch), func(i, j int) { batch[i], batch[j] = batch[j], batch[i] })
	}
	return batch
}

// Stripe follows no redirect.
var webhookClient = &http.Client{
	Transport:     &http.Transport{DisableKeepAlives: true},
	Timeout:       30 * time.Second,
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// Send signs an event and sends it to an endpoint now, whatever the queue holds.
func (s *Server) Send(to Endpoint, e *Event) Attempt {
	body := e.body(s, to.PreBasil)
	signedAt := time.Now()
	if to.Handler != nil {
		signedAt = s.Now()
	}
	r, err := http.NewRequest(http.MethodPost, cmp.Or(to.URL, "/"), bytes.NewReader(body))
	if err != nil {
		return Attempt{Event: e, Body: err.Error()}
	}
	secrets := []string{cmp.Or(to.Secret, Secret)}
	if to.RolledSecret != "" {
		secrets = append(secrets, to.RolledSecret)
	}
	r.Header.Set("Content-Type", "application/json; charset=utf-8")
	r.Header.Set("Stripe-Signature", Sign(body, signedAt, secrets...))
	if to.Handler != nil {
		w := httptest.NewRecorder()
		to.Handler.ServeHTTP(w, r)
		return Attempt{Event: e, Status: w.Code, Body: w.Body.String()}
	}
	reply, err := webhookClient.Do(r)
	if err != nil {
		return Attempt{Event: e, Body: err.Error()}
	}
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body) // the status alone acknowledges
	return Attempt{Event: e, Status: reply.StatusCode, Body: string(text)}
}

// Sign returns a Stripe-Signature header with a v1 signature for each secret.
func Sign(body []byte, at time.Time, secrets ...string) string {
	header := fmt.Sprintf("t=%d", at.Unix())
	for _, secret := range secrets {
		mac := hmac.New(sha256.New, []byte(secret))
		fmt.Fprintf(mac, "%d.%s", at.Unix(), body)
		header += fmt.Sprintf(",v1=%x", mac.Sum(nil))
	}
	return header
}
