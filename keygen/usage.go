package keygen

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// Usage is a license's count of uses at one time.
type Usage struct {
	Uses int64
	// MaxUses is nil if there is no cap.
	MaxUses *int64
	// At is the answer's date, in whole seconds.
	At time.Time
}

// Usage reads a license's count. The token needs license.read.
func (c *Client) Usage(ctx context.Context, licenseID string) (Usage, error) {
	return c.usage(licenseID, func(target string) (Signed, time.Time, error) { return c.read(ctx, target) })
}

// IncrementUsage adds all of n to a license's count, or none of it. The token
// needs license.usage.increment. After an error with a status other than 4xx,
// n may have been added, and a second call would add it again.
func (c *Client) IncrementUsage(ctx context.Context, licenseID string, n int64) (Usage, error) {
	return c.usage(licenseID, func(target string) (Signed, time.Time, error) {
		body := fmt.Appendf(nil, `{"meta":{"increment":%d}}`, n)
		return c.call(ctx, http.MethodPost, target+"/actions/increment-usage", c.config.Token, body)
	})
}

func (c *Client) usage(licenseID string, call func(target string) (Signed, time.Time, error)) (Usage, error) {
	if !identifier.MatchString(licenseID) {
		return Usage{}, &Error{Status: http.StatusNotFound, cause: errors.New("no license can have this id")}
	}
	signed, date, err := call(c.prefix + "/licenses/" + licenseID)
	if err != nil {
		return Usage{}, err
	}
	var doc struct{ Data licenseResource }
	if json.Unmarshal(signed.Body, &doc) != nil || !strings.EqualFold(doc.Data.ID, licenseID) {
		return Usage{}, untrusted(errors.New("the answer is not the license that was asked for"))
	}
	return Usage{doc.Data.Attributes.Uses, doc.Data.Attributes.MaxUses, date}, nil
}
