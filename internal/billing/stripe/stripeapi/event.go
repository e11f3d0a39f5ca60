package stripeapi

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/verify"
)

// An Event says that an object has changed. Its copy of the object may be stale, and in
// any version of the API, so only ids are read from it.
type Event struct {
	Object
	Type     string `json:"type"`
	Livemode bool   `json:"livemode"`
	// Created is 0 for a thin event.
	Created Time `json:"created"`
	// Account is set for an event of a connected account.
	Account string `json:"account"`
	Data    struct {
		Object struct {
			Object
			PaymentIntent Ref[Object] `json:"payment_intent"`
		} `json:"object"`
	} `json:"data"`
}

// SignatureHeader is where a webhook has its signatures.
const SignatureHeader = "Stripe-Signature"

// tolerance is how far a signature's time may be from ours.
const tolerance = 5 * time.Minute

// ReadEvent verifies a webhook's delivery. Its error matches [verify.ErrSignature] if Stripe has not just sent it.
func ReadEvent(header string, body []byte, secrets []string, now time.Time) (*Event, error) {
	if err := checkSignature(header, body, secrets, now); err != nil {
		return nil, signatureError{err}
	}
	event := new(Event)
	if json.Unmarshal(body, event) != nil || event.ID == "" {
		return nil, errors.New("the body is not an event of Stripe's")
	}
	return event, nil
}

type signatureError struct{ error }

func (signatureError) Is(target error) bool { return target == verify.ErrSignature }

func checkSignature(header string, body []byte, secrets []string, now time.Time) error {
	var timestamp string
	var signatures []string
	for part := range strings.SplitSeq(header, ",") {
		switch scheme, value, _ := strings.Cut(strings.TrimSpace(part), "="); scheme {
		case "t":
			timestamp = value
		case "v1":
			signatures = append(signatures, value)
		}
	}
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil || signatures == nil {
		return fmt.Errorf("the header %s is missing, or has no t and v1", SignatureHeader)
	}
	signedWith := func(secret string) bool {
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte(timestamp + "."))
		mac.Write(body)
		want := hex.AppendEncode(nil, mac.Sum(nil))
		return slices.ContainsFunc(signatures, func(got string) bool { return hmac.Equal([]byte(got), want) })
	}
	if !slices.ContainsFunc(secrets, signedWith) {
		return errors.New("the signature does not match; check that the webhook's secret is that of this endpoint at Stripe")
	}
	if now.Sub(time.Unix(seconds, 0)).Abs() > tolerance {
		return errors.New("the signature's time is more than 5 minutes from the gateway's; check its clock")
	}
	return nil
}
