package notify

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

const testSecret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"

var testMessage = Message{ID: "msg_1", Payload: Payload{Type: "license_created", Timestamp: time.Unix(1e9, 0).UTC()}}

// sendTo has CANARY in each part of its URL that may be secret.
func sendTo(t *testing.T, server *httptest.Server) error {
	address := strings.Replace(server.URL, "://", "://user:CANARY@", 1) + "/CANARY?token=CANARY"
	endpoint := must(NewWebhook(address, testSecret))
	err := endpoint.Sender.Send(t.Context(), testMessage)
	if text := fmt.Sprint(endpoint.Name, err); strings.Contains(text, "CANARY") {
		t.Errorf("a secret is in %q", text)
	}
	return err
}

func send(t *testing.T, handler http.HandlerFunc) error {
	server := httptest.NewServer(handler)
	defer server.Close()
	return sendTo(t, server)
}

func TestWebhookIsVerified(t *testing.T) {
	same(t, "the error", send(t, func(w http.ResponseWriter, r *http.Request) {
		body := must(io.ReadAll(r.Body))
		same(t, "verified", must(standardwebhooks.NewWebhook(testSecret)).Verify(body, r.Header), nil)
		same(t, "the body", string(body), `{"type":"license_created","timestamp":"2001-09-09T01:46:40Z","data":null}`)
		user, password, _ := r.BasicAuth()
		same(t, "the request", []string{r.Method, r.RequestURI, user, password, r.Header.Get("Content-Type"), r.Header.Get("Webhook-Id")},
			[]string{"POST", "/CANARY?token=CANARY", "user", "CANARY", "application/json", "msg_1"})
		w.WriteHeader(http.StatusNoContent)
	}), nil)
}

func TestWebhookReplies(t *testing.T) {
	for _, c := range []struct {
		status     int
		retryAfter string
		want       Failure
	}{
		{307, "", Failure{}},
		{400, "", Failure{Rejected: true}},
		{401, "", Failure{}},
		{410, "", Failure{Gone: true}},
		{429, "", Failure{Wait: slowDown}},
		{429, "120", Failure{Wait: 2 * time.Minute}},
		{500, "", Failure{Rejected: true}},
		{502, "-1", Failure{Wait: slowDown}},
		{503, "99999999999999999999999", Failure{Wait: maxWait}},
		{503, "soon", Failure{}},
		{504, "", Failure{Wait: slowDown}},
	} {
		err := send(t, func(w http.ResponseWriter, r *http.Request) {
			same(t, "a redirect was followed", r.URL.Path != "/CANARY", false)
			w.Header().Set("Location", "/CANARY/moved")
			w.Header().Set("Retry-After", c.retryAfter)
			w.WriteHeader(c.status)
			fmt.Fprint(w, r.RequestURI)
		})
		got, ok := errors.AsType[*Failure](err)
		if !ok || !strings.Contains(got.Reason, fmt.Sprint(c.status)) {
			t.Fatalf("%d: got %v", c.status, err)
		}
		got.Reason = ""
		same(t, fmt.Sprint(c.status, " ", c.retryAfter), *got, c.want)
	}
	now := time.Unix(1e9, 0)
	same(t, "a date", retryAfter(now.Add(time.Hour).UTC().Format(http.TimeFormat), now), time.Hour)
}

func TestWebhookReadsABoundedReply(t *testing.T) {
	same(t, "a body with no end", send(t, func(w http.ResponseWriter, _ *http.Request) {
		for {
			if _, err := w.Write(make([]byte, 4096)); err != nil {
				return
			}
		}
	}), nil)
	same(t, "a body that stalls", send(t, func(w http.ResponseWriter, r *http.Request) {
		must(io.ReadAll(r.Body))
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}), nil)
	same(t, "long headers fail", send(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Long", strings.Repeat("x", 2*maxReply))
	}) != nil, true)
}

func TestWebhookErrorsQuoteNoSecret(t *testing.T) {
	echo := send(t, func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprintf(conn, "POST %s\r\n\r\n", r.RequestURI)
		conn.Close()
	})
	same(t, "a reply that is not HTTP fails", echo != nil, true)

	server := httptest.NewUnstartedServer(nil)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	same(t, "an unknown certificate", strings.Contains(fmt.Sprint(sendTo(t, server)), "certificate"), true)
}

func TestOutboxGoesWithTheURLAlone(t *testing.T) {
	id := func(address, secret string) string { return must(NewWebhook(address, secret)).ID }
	first := id("https://example.com/a", testSecret)
	same(t, "with a new secret and password", id("https://u:p@example.com/a", "whsec_"+strings.Repeat("A", 32)), first)
	same(t, "with another path", id("https://example.com/b", testSecret) == first, false)
}
