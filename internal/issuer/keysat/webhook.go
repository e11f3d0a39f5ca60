package keysat

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/webhook"
	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/verify"
)

const (
	// WebhookOrigin is that of the revocations that a webhook brings.
	WebhookOrigin = "keysat webhook"
	// maxEventAhead keeps an event from overriding those that really come after it.
	maxEventAhead = 5 * time.Minute
)

// Webhook reads deliveries that are signed with secret.
func Webhook(secret string) webhook.Reader {
	return func(r *http.Request, body []byte) (webhook.Effect, error) {
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write(body)
		if !hmac.Equal([]byte(r.Header.Get("X-Keysat-Signature")), []byte("sha256="+hex.EncodeToString(mac.Sum(nil)))) {
			return webhook.Effect{}, fmt.Errorf("%w; check the webhook's secret", verify.ErrSignature)
		}
		return readEvent(body)
	}
}

func readEvent(body []byte) (effect webhook.Effect, err error) {
	var event struct {
		Type      string    `json:"event_type"`
		Timestamp time.Time `json:"timestamp"`
		Data      struct {
			License string `json:"license_id"`
		} `json:"data"`
	}
	switch {
	case json.Unmarshal(body, &event) != nil || event.Type == "" || event.Timestamp.Unix() <= 0:
		return effect, errors.New("the body is not an event with event_type and timestamp")
	case time.Until(event.Timestamp) > maxEventAhead:
		return effect, errors.New("the event is dated in the future; check both clocks")
	}
	at := event.Timestamp.UTC().Truncate(time.Microsecond)
	id, err := revocation.ParseID(event.Data.License)
	notice := revocation.Notice{Subject: revocation.About("license", id), Happened: at}
	switch event.Type {
	case "license.revoked":
		notice.Hard = true
		effect.Entries = []revocation.Entry{{ID: id, Revoked: true, At: at, Origin: WebhookOrigin}}
	case "license.suspended", "license.unsuspended":
		notice.Hard = event.Type == "license.suspended"
		effect.Entries = []revocation.Entry{revocation.Suspension(id, notice.Hard, at, WebhookOrigin)}
	case "license.issued", "license.tier_changed", "machine.deactivated", "subscription.cancelled", "subscription.lapsed":
	case "subscription.renewed": // it names no license
		notice.Subject, err = revocation.Refused, nil
	default: // such as machine.activated, which the gateway's own calls cause
		return effect, nil
	}
	if err != nil {
		return webhook.Effect{}, fmt.Errorf("license_id: %w", err)
	}
	effect.Notices = []revocation.Notice{notice}
	return effect, nil
}

// Subjects implements [online.Issuer].
func (*Server) Subjects(lic *verify.License) []revocation.Subject {
	return []revocation.Subject{revocation.Account, revocation.About("license", lic.ID), revocation.About("product", lic.Product)}
}
