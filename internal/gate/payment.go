package gate

import "net/http"

const (
	overageHeader = "X-License-Overage"
	creditsHeader = "X-License-Credits"
)

func (s *RequestState) setPaymentHeaders(h http.Header) {}
