async def test_unnamed_servers_are_told_apart_at_consent_and_among_the_connected_apps(start_rig):
    rig = await start_rig(servers=[{"path": "/payroll"}, {"path": "/notes"}])
    resource = f"{rig.url}/payroll"
    async with rig.browser() as browser:
        consent = await browser.open(rig.authorize_url(resource=resource))
        await rig.sign_in(resource=resource)
        apps = await rig.open_account(browser)
    assert "to use /payroll as you?" in consent.text
    assert "uses /payroll" in apps.text
