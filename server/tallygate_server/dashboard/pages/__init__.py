"""What is on each page. The pages of an app differ from those of the contracts."""

from tallygate_server.dashboard.pages import answers, apps, common, contracts
from tallygate_server.dashboard.pages.page import Page

OF_CONTRACTS = {
    page.path: page for page in (*contracts.PAGES, *answers.OF_CONTRACTS, *common.PAGES)
}
OF_AN_APP = {page.path: page for page in (*apps.PAGES, *answers.OF_AN_APP, *common.PAGES)}
PATHS = tuple(OF_CONTRACTS | OF_AN_APP)


def of(app: str) -> dict[str, Page]:
    return OF_AN_APP if app else OF_CONTRACTS
