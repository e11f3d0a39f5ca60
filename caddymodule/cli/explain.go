package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/caddymodule/internal/admin"
	"github.com/tollgate-gateway/tollgate/internal/gate"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
)

func explainCommand() *cobra.Command {
	var s server
	var f textOrJSON
	var request admin.ExplainRequest
	cmd := &cobra.Command{
		Use:   "explain [--method <method>] [--header <line>]... <url> [<key> | -]",
		Short: "Shows what the running gateway would do with a request, and why",
		Long: `Follows a request through the running configuration, and prints each step and
the rule that decided. Nothing is charged and no upstream is called. The key's
issuer is asked if a real request would ask it.

The key counts as sent wherever each license block looks for one. - reads it
from standard input, which keeps it out of the shell's history. With no key,
the request has none.`,
		Example: `  tollgate license explain https://api.example.com/v1/reports - < customer.key
  tollgate license explain --method POST --header 'X-License-Fingerprint: pc-1' http://localhost:8080/export "$KEY"`,
		Args: cmdline.MaxArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("give a URL and then the key, as in: explain https://api.example.com/v1/items -")
			}
			if err := cmdline.RefuseEmpty(cmd, "method", "client-ip"); err != nil {
				return err
			}
			request.URL = args[0]
			if len(args) == 2 {
				text, err := inputText(cmd, args[1:])
				if err != nil {
					return err
				}
				request.Key = unwrapKey(text)
				if request.Key == "" {
					return errors.New("the key is empty; leave the argument out to explain a request with no key")
				}
			}
			e, err := postJSON[admin.Explanation](&s, admin.ExplainPath, request)
			if err != nil {
				return err
			}
			return printReport(cmd, f, e, writeExplanation)
		},
	}
	cmd.Flags().StringVarP(&request.Method, "method", "X", "GET", "the request's `method`")
	cmd.Flags().StringArrayVarP(&request.Headers, "header", "H", nil, "a header `line` such as 'Name: value'; can be repeated")
	cmd.Flags().StringVar(&request.ClientIP, "client-ip", admin.DefaultClientIP, "the `address` that the request comes from")
	f.addTo(cmd)
	s.addTo(cmd)
	return cmd
}

func writeExplanation(out *labeledText, e admin.Explanation) {
	for _, step := range e.Steps {
		out.add(step.Name, step.Detail)
	}
	out.WriteString("\n")
	switch e.Decision {
	case admin.Unguarded:
		out.add("decision", "unguarded: no license block guards this URL")
	case string(gate.Denied):
		out.add("decision", fmt.Sprintf("denied with %d %s", e.Status, e.Code))
	case string(gate.WouldDeny):
		out.add("decision", fmt.Sprintf("forwarded by mode observe; mode enforce would deny it with %d %s", e.Status, e.Code))
	default:
		out.add("decision", e.Decision)
	}
	if e.Rule != "" {
		out.add("decided by", e.Rule)
	}
	for _, caveat := range e.Caveats {
		out.add("caveat", caveat)
	}
}
