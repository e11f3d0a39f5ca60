"""Runs aiosmtpd for package smtptest, until its standard input ends.

The one argument is the settings, as JSON. Each mail that is accepted becomes a line
of mails.jsonl, and replies.json has the replies that replace the usual ones.
"""

import asyncio
import base64
import json
import ssl
import sys

from aiosmtpd.smtp import SMTP, AuthResult

settings = json.loads(sys.argv[1])


def chosen_reply(command):
    with open("replies.json", encoding="utf-8") as replies:
        return json.load(replies).get(command)


class Handler:
    async def handle_MAIL(self, server, session, envelope, address, options):
        if settings["User"] and not session.authenticated:
            return "530 5.7.0 Authentication required"
        if reply := chosen_reply("MAIL"):
            return reply
        envelope.mail_from = address
        envelope.mail_options.extend(options)
        return "250 OK"

    async def handle_RCPT(self, server, session, envelope, address, options):
        if reply := chosen_reply("RCPT " + address):
            return reply
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if reply := chosen_reply("DATA"):
            return reply
        mail = {
            "From": envelope.mail_from,
            "To": envelope.rcpt_tos,
            "Raw": base64.b64encode(envelope.original_content).decode(),
            "TLS": server.transport.get_extra_info("ssl_object") is not None,
            "Mechanism": session.auth_data or "",
        }
        with open("mails.jsonl", "a", encoding="utf-8") as mails:
            mails.write(json.dumps(mail) + "\n")
        return "250 OK"


def authenticate(server, session, envelope, mechanism, given):
    known = (given.login.decode(), given.password.decode()) == (settings["User"], settings["Password"])
    return AuthResult(success=known, handled=False, auth_data=mechanism)


async def main():
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(settings["Certificate"], settings["Key"])
    starttls = settings["Security"] == "starttls"

    def session():
        return SMTP(
            Handler(),
            hostname="smtptest",
            enable_SMTPUTF8=not settings["ASCIIOnly"],
            tls_context=tls if starttls else None,
            require_starttls=starttls,
            authenticator=authenticate,
            auth_require_tls=starttls,
            auth_exclude_mechanism=settings["WithoutMechanisms"],
        )

    loop = asyncio.get_running_loop()
    implicit = tls if settings["Security"] == "tls" else None
    await loop.create_server(session, "127.0.0.1", settings["Port"], ssl=implicit)
    print("ready", flush=True)
    await loop.run_in_executor(None, sys.stdin.read)


asyncio.run(main())
